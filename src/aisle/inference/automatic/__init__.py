"""`infer`: from a log density to a posterior, with a verdict on it."""
