"""Tell when a global latent meets other data at each step.

Its likelihood is then a mini-batch's, which may be scaled where no handler shows it. Such a scale
is unbiased for the ELBO, and wrong inside an importance weight. However the data reach the program,
they have changed if its terms differ at the same parameters and the same draws.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from aisle.inference.random_state import forked_random_state
from aisle.pyro.program import Values, given_or_drawn, subsample_scale
from aisle.pyro.survey import Survey, differs

MOST_KEPT = 8


class _Seen(NamedTuple):
    parameters: dict[Tensor, Tensor]
    observed: Values
    latent: Values


class DataWatch:
    """Compares each survey with the first that had some of the same parameters."""

    def __init__(self) -> None:
        self._seen: list[_Seen] = []

    def cause(self, survey: Survey) -> str | None:
        """A sentence on a latent that stayed as it was while the data changed, if there is one."""
        plan, parameters = survey.plan, set(survey.parameters)
        plates = {p.name: p for site in plan.latents.values() for p in site.plates if p.vectorized}
        subsampled = {name for name, plate in plates.items() if subsample_scale(plate) != 1}
        if plan.groups in subsampled:  # which leaves the global level unweighted
            return None
        first = next((seen for seen in self._seen if parameters & seen.parameters.keys()), None)
        with survey.experimenting(first.parameters if first else {}):
            if first is None:
                kept = {parameter: parameter.detach().clone() for parameter in parameters}
                first = _Seen(kept, *_terms(survey))
                self._seen = [*self._seen[-MOST_KEPT:], first]
            observed, latent = _terms(survey)  # a model may also draw its own batch
        if not _changed(first.observed, observed):
            return None
        following = _changed(first.latent, latent)
        local = subsampled.union(*(plan.latents[name].dims for name in following))
        for name, site in plan.latents.items():
            if name not in following and not local & site.dims.keys():
                return f"Site {name!r} is global, and the data change from step to step."
        return None


def _terms(survey: Survey) -> tuple[Values, Values]:
    """The observations' densities and the latents' values and densities, at seeded draws."""

    def draw(fn: Any) -> Tensor:
        with forked_random_state(0):
            value: Tensor = fn()
        return value

    program = replace(survey.program, subsamples={}, tape={})
    with _WithoutDropout():
        sites = program.run(True, given_or_drawn({}, draw), program.tape)
        sites += program.run(False, given_or_drawn({s.name: s.value for s in sites}, draw), {})
    observed = {site.name: site.density() for site in sites if site.role == "observed"}
    drawn = (site for site in sites if site.role == "latent")
    return observed, {s.name: torch.cat([s.value.flatten(), s.density().flatten()]) for s in drawn}


def _changed(then: Values, now: Values) -> set[str]:
    return {
        name
        for name, value in now.items()
        if name not in then
        or then[name].shape != value.shape
        or differs(then[name].to(value), value).any()
    }


class _WithoutDropout(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if "dropout" in getattr(func, "__name__", ""):
            return args[0]
        return func(*args, **kwargs or {})
