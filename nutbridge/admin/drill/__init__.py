"""A rehearsal on the owner's own UPS."""
