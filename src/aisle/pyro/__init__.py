"""Run a Pyro model and its guide with aisle's estimators, one particle at a time.

The guide's random sites are the proposal. Its `Delta` sites go with the model, so that a point
estimate gets the model's gradient.

    program     one run of the model or the guide, as a list of sites
    particles   that run for each of many particles, under vmap or in a loop
    survey      which rows can have weights of their own, and what forbids weights
    batches     whether a global latent meets other data at each step
    bridge      the program as a `log_joint` and a proposal
    elbo        `ELBO`, the loss for Pyro's SVI
    conversion  `convert`, for the rest of the library
"""

try:
    import pyro  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "aisle.pyro needs Pyro. Install it with: pip install '.[pyro]'", name=error.name
    ) from error

from aisle.pyro.conversion import convert
from aisle.pyro.elbo import ELBO

__all__ = ["ELBO", "convert"]
