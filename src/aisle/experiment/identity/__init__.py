"""The key of a cell."""
