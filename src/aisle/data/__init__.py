"""Load data sets: images, a user's tables, and a user's own splits."""
