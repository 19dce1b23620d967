"""aisle-bench: a standard suite of tracks, with stored results for the built-in methods."""
