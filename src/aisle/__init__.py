"""Gradient estimators for importance-weighted latent-variable models."""

import lazy_loader

__version__ = "0.1.0"

# The stub beside this file lists the public names. Each is imported on first use, so that a
# command's help and its errors need not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
