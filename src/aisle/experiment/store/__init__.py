"""The MLflow store, and the files that aisle keeps in it."""
