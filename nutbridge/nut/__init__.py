"""What NUT expects of any driver. Nothing here knows a vendor."""
