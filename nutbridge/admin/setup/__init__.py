"""Configuring NUT to protect this host."""
