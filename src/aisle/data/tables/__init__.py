"""A user's table, from its bytes to its numbers."""
