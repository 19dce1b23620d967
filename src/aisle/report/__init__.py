"""Figures, tables and a page from the runs in a store."""
