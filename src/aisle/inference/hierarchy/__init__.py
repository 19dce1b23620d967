"""Particles on two levels: a global latent, and a local one for each group."""
