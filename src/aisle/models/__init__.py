"""Generative models: modules with a `log_joint(z, x)` method."""
