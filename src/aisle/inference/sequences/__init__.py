"""Particles for sequences: a particle filter, and the gradients read off its trajectories."""
