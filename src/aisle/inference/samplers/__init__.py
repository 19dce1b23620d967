"""The samplers. `inference/sampling.py` is their contract."""
