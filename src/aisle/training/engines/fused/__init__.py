"""The Gaussian study as one vectorised Numba kernel. docs/engines.md derives it."""
