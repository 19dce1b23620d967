"""Weighted particles as a posterior: its statistics, warnings, summary and exports."""
