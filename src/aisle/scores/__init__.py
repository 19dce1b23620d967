"""Scores of a trained model: bounds, tight likelihoods, gaps and gradients."""
