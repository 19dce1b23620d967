"""The estimators: what one is, those that have a name, and more from the literature."""
