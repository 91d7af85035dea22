"""USB bridges, as one more kind of link. Imported only for a USB port."""
