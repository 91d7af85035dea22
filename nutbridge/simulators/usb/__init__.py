"""The device end of each USB bridge, and its way into a QEMU guest."""
