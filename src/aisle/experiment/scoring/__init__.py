"""Add scores to finished runs, with no training."""
