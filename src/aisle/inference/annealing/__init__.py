"""Annealed importance sampling: chains that move from a proposal to the posterior."""
