"""`evidence_from_draws`: the evidence of a model, from any sampler's draws."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from aisle.inference.automatic import verdict
from aisle.inference.automatic.bridge import Evidence, bridge_sample
from aisle.inference.automatic.density import FreeDensity, free_density
from aisle.inference.posterior import exports
from aisle.inference.posterior.convergence import FEWEST_DRAWS, diagnose
from aisle.inference.protocols import LogJoint


def evidence_from_draws(
    log_joint: LogJoint,
    latents: Mapping[str, Any] | Any,
    draws: Mapping[str, Any] | Any,
    *,
    batched: bool = True,
    seed: int | None = None,
) -> Evidence:
    """Estimate the log-evidence by bridge sampling, from posterior draws that you already have.

    The result has `log_evidence`, `log_evidence_se` and `warnings`. It warns if the chains have not
    converged, or if the draws do not come from this density. It cannot see a mode that they missed.

    Args:
        log_joint: as for `infer`, like `latents`, `batched` and `seed`. It must keep every
            normalising constant, and its priors must be proper.
        draws: each latent's draws, of shape (chains, n, *shape), as a dict of tensors or arrays;
            or ArviZ's data, with a `posterior`. Other entries are ignored.

    Example:
        >>> q = torch.distributions.Gamma(3.0, 2.0)
        >>> latents = {"rate": (torch.distributions.constraints.positive, ())}
        >>> draws = {"rate": q.sample((4, 1000))}
        >>> found = evidence_from_draws(lambda z: q.log_prob(z["rate"]) - 5, latents, draws)
        >>> round(found.log_evidence.item(), 1), found.warnings
        (-5.0, ())
    """
    with free_density(log_joint, latents, batched, seed, progress=False) as density:
        z = _read(density, getattr(draws, "posterior", draws))
        lead = next(iter(z.values())).shape[:2]
        free = density.free({name: part.flatten(0, 1) for name, part in z.items()})
        heights, slopes = density.with_slope(free)
        if not (is_inside := heights.isfinite() & free.isfinite().all(1)).all():
            raise ValueError(
                f"{int((~is_inside).sum())} of the draws are NaN, on the edge of their support, or "
                "have no density. Give the constrained values, of the same model as log_joint."
            )
        density.refuse_mixing(free)
        at, heights, slopes = (part.unflatten(0, lead) for part in (free, heights, slopes))
        found = bridge_sample(density, at, heights, density.affordable(20_000, 4000))
        doubts = (
            verdict.unconverged(density, diagnose(density.flat_latents(free), lead[0])),
            verdict.foreign(density, at, slopes),
            *found.warnings,
        )
    found = found._replace(warnings=tuple(filter(None, doubts)))
    exports.warn(found.warnings)
    return found


def _read(density: FreeDensity, draws: Any) -> dict[str, Tensor]:
    if not hasattr(draws, "keys"):
        raise TypeError("draws must be a dict, or ArviZ's data such as `posterior.to_arviz()`.")
    z: dict[str, Tensor] = {}
    for name, shape in density.shapes.items():
        if name not in draws:
            raise ValueError(f"The draws lack the latent {name!r}. They have {list(draws)}.")
        part = draws[name]
        if hasattr(part, "dims"):  # xarray's, whose axes may be in any order
            part = part.transpose("chain", "draw", ...).to_numpy()
        part = torch.asarray(part, copy=True, requires_grad=False)
        z[name] = part.cpu().double()
        lead = next(iter(z.values())).shape[:2]
        if (
            len(lead) < 2
            or part.shape != (*lead, *shape)
            or lead[1] < max(2 * FEWEST_DRAWS, lead[0])
        ):
            raise ValueError(
                f"The draws of {name!r} have shape {tuple(part.shape)}, and must have the shape "
                f"(chains, n, *{shape}), with many more draws n than chains. For one chain, add an "
                "axis with [None]. In Pyro, use get_samples(group_by_chain=True)."
            )
    return z
