"""Estimators, evidence and diagnostics. This package imports torch alone."""
