"""Finished runs, read back as data."""
