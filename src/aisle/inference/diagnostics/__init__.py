"""Tell whether a gradient is right, how noisy it is, and whether weights can be trusted."""
