"""Riello/Aros Sentry RPS and HPS."""
