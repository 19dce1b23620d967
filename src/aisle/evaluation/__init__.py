"""Scores, plots and exports of a trained model."""
