"""`task=fit`: `built.py` builds it, other files do one job each, and `task.py` joins them."""
