"""Tell when a global latent meets other data at each step.

Its likelihood is then a mini-batch's, which may be scaled where no handler shows it. Such a scale
is unbiased for the ELBO, and wrong inside an importance weight.
"""

from contextlib import suppress
from dataclasses import replace
from operator import call
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from aisle.inference.random_state import forked_random_state
from aisle.pyro.program import Program, Tape, given_or_drawn, subsample_scale
from aisle.pyro.survey import Survey, differs


class DataWatch:
    """Compares the data of one survey with those of the last."""

    def __init__(self) -> None:
        self.cause: str | None = None
        self._last: dict[Any, Any] | None = None

    def look(self, survey: Survey) -> None:
        plan, program = survey.plan, survey.program
        plates = {p.name: p for site in plan.latents.values() for p in site.plates if p.vectorized}
        subsampled = {name for name, plate in plates.items() if subsample_scale(plate) != 1}
        if self.cause or plan.groups in subsampled:  # which leaves the global level unweighted
            return
        now = {path: _fingerprint(value) for path, value in _arrays((program.args, program.kwargs))}
        with survey.experimenting():
            now["observed"] = [
                _fingerprint(s.value)
                for s in survey.sites_at(survey.z)
                if s.role == "observed" and not plates
            ]
            last, self._last = self._last or now, now
            if changed := {path for path in now if now[path] != last.get(path)} - {"observed"}:
                following = _latents_that_follow(program, changed)
                local = subsampled.union(*(plan.latents[name].dims for name in following))
            elif now != last or (not plates and _draws_its_data(survey)):
                following, local = set(), set()
            else:
                return
        for name, site in plan.latents.items():
            if name not in following and not local & site.dims.keys():
                self.cause = f"Site {name!r} is global, and the data change from step to step."


def _latents_that_follow(program: Program, paths: set) -> set[str]:
    """The latents whose distribution changes when these arguments' rows change places."""

    def draws(program: Program) -> dict[str, tuple[Tensor, Tensor]]:
        with forked_random_state(0):
            sites = program.run(True, given_or_drawn({}, call), Tape())
        return {s.name: (s.value, s.density()) for s in sites if s.role == "latent"}

    args, kwargs = _rolled((program.args, program.kwargs), paths)
    before, after = draws(program), {}
    with suppress(Exception):  # a guide that cannot take them does read them
        after = draws(replace(program, args=args, kwargs=kwargs))
    same = (
        n
        for n in before
        if n in after
        and not any(differs(*pair).any() for pair in zip(before[n], after[n], strict=True))
    )
    return before.keys() - same


def _draws_its_data(survey: Survey) -> bool:
    """Whether the model's terms are random, other than by dropout."""
    found = []
    for _ in range(2):
        survey.tapes[1].clear()
        with _WithoutDropout():
            found.append(survey.terms(survey.z))
    return any(differs(found[0][i], found[1][i]).any() for i in found[0])


class _WithoutDropout(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return (
            args[0] if "dropout" in getattr(func, "__name__", "") else func(*args, **kwargs or {})
        )


def _arrays(value: Any, path: tuple = ()) -> list[tuple[tuple, Any]]:
    """The tensors and arrays of several numbers within lists and dicts, each with its place."""
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return [found for key, part in items for found in _arrays(part, (*path, key))]
    return [(path, value)] if getattr(value, "ndim", 0) else []


def _rolled(value: Any, paths: set, path: tuple = ()) -> Any:
    if path in paths and isinstance(value, Tensor):
        return value.roll(1, 0) if len(value) > 1 else value.roll(1)
    if path in paths:
        return value[::-1].copy()
    if isinstance(value, dict):
        return {key: _rolled(part, paths, (*path, key)) for key, part in value.items()}
    if isinstance(value, list | tuple):
        parts = [_rolled(part, paths, (*path, key)) for key, part in enumerate(value)]
        return getattr(value, "_make", type(value))(parts)
    return value


def _fingerprint(value: Any) -> Any:
    with suppress(Exception):  # such as for an array of text
        numbers = torch.as_tensor(value).detach().cpu().flatten().double().nan_to_num(0, 0, 0)
        return value.shape, float(numbers @ torch.arange(len(numbers), device="cpu").double().cos())
    return value.shape
