"""The plots, pictures and tables that a run leaves behind."""
