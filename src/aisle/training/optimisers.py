"""The built-in optimisers, and any other `torch.optim.Optimizer` through one adapter."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from aisle.errors import InputError
from aisle.inference.random_state import forked_random_state
from aisle.training.schedules import DEFAULT_BETAS, DEFAULT_EPS, StepSize

ParameterGroups = list[tuple[list[nn.Parameter], StepSize]]


class NormalisedGradient(Optimizer):
    """The paper's SGA: scale each group's gradient to unit L1 norm. A zero gradient moves nothing.

    With several replicates, each is a row of every parameter and has its own norm.
    """

    def __init__(self, groups: list[dict[str, Any]], replicates: int) -> None:
        super().__init__(groups, {"lr": 1.0, "replicates": replicates})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            if not (moved := [p for p in group["params"] if p.grad is not None]):
                continue
            gradients = [p.grad.reshape(group["replicates"], -1) for p in moved]
            norm = torch.cat(gradients, 1).abs().sum(1, keepdim=True)
            norm = norm.masked_fill(norm == 0, 1)
            for parameter, gradient in zip(moved, gradients, strict=True):
                parameter.sub_((gradient / norm).view(parameter.shape), alpha=group["lr"])


def _adam(kind: Any, groups: list[dict[str, Any]], replicates: int, **options: Any) -> Any:
    # Adam is elementwise, so it keeps replicates apart by itself.
    can_fuse = all(p.device.type in ("cpu", "cuda") for group in groups for p in group["params"])
    return kind(groups, **{"fused": can_fuse and not options.get("foreach")} | options)


OPTIMISERS: dict[str, Callable[..., Optimizer]] = {
    "sga": NormalisedGradient,
    "adam": partial(_adam, torch.optim.Adam),
    "adamw": partial(_adam, torch.optim.AdamW),
}


@dataclass(frozen=True)
class OptimiserChoice:
    """An optimiser to build: a built-in's name, or a callable of parameter groups and `lr`."""

    kind: str | Callable[..., Optimizer]
    options: dict[str, Any] = field(default_factory=dict)
    clip: float | None = None

    def __post_init__(self) -> None:
        if self.clip is not None and not self.clip > 0:
            raise InputError(f"optimiser.clip must be above 0, not {self.clip}. Use null for none.")
        built_in = {"betas": "betas", "eps": "eps"} if isinstance(self.kind, str) else {}
        own = {"lr": "rate"} | built_in  # the options that have keys of their own
        for name in own.keys() & self.options.keys():
            raise InputError(f"Set optimiser.{own[name]}, and not optimiser.options.{name}.")

    def build(
        self, groups: ParameterGroups, replicates: int, apart: ParameterGroups | None = None
    ) -> tuple[Optimizer, list[StepSize]]:
        """Build the optimiser, and return it with the step size of each of its groups.

        Each group in `apart` belongs to one replicate, and so has no axis for them. Those go first.
        """
        groups = [*(apart or ()), *groups]
        if not isinstance(self.kind, str) and len({size for _, size in groups}) == 1:
            groups = [([p for own, _ in groups for p in own], groups[0][1])]  # some take only one
        try:
            optimiser = self._build(groups, replicates)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"The optimiser cannot be built: {error}. Check optimiser.options."
            ) from error
        if isinstance(optimiser, NormalisedGradient):
            for group in optimiser.param_groups[: len(apart or ())]:
                group["replicates"] = 1
        return optimiser, [size for _, size in groups]

    def couples_replicates(self) -> bool:
        """Whether one row of a parameter moves differently when another row's gradient changes."""
        ends = []
        for other in (1.0, -30.0):
            parameter = nn.Parameter(torch.arange(1.0, 7.0).view(2, 3))
            optimiser, _ = self.build([([parameter], StepSize(0.01, "constant"))], 2)

            def loss(p: Tensor = parameter, other: float = other) -> Tensor:
                p.grad = torch.stack([p[0].detach().cos(), other * p[1].detach() ** 3])
                return p[0].detach().sin().sum() + other * (p[1].detach() ** 4).sum() / 4

            with forked_random_state():
                for _ in range(3):
                    optimiser.step(loss)  # type: ignore[arg-type]
            ends.append(parameter.detach()[0])
        return not torch.equal(*ends)

    def _build(self, groups: ParameterGroups, replicates: int) -> Optimizer:
        if isinstance(self.kind, str):
            built_in = [
                {"params": p, "lr": s.rate, "betas": s.betas, "eps": s.eps} for p, s in groups
            ]
            return OPTIMISERS[self.kind](built_in, replicates, **self.options)
        # Another optimiser keeps its own betas and eps, unless the user changed ours.
        changed = [
            ({} if size.betas == DEFAULT_BETAS else {"betas": size.betas})
            | ({} if size.eps == DEFAULT_EPS else {"eps": size.eps})
            for _, size in groups
        ]
        settings = [
            {"params": p, "lr": size.rate, **own}
            for (p, size), own in zip(groups, changed, strict=True)
        ]
        optimiser = self.kind(settings, lr=groups[0][1].rate, **self.options)
        if not isinstance(optimiser, Optimizer):
            raise TypeError("optimiser._target_ must give a torch.optim.Optimizer")
        for name in set().union(*changed) - optimiser.defaults.keys():
            raise TypeError(f"it has no {name}, so leave out optimiser.{name}")
        return optimiser


def close_gaps(optimiser: Optimizer) -> bool:
    """Copy each sliced parameter of a fused optimiser, and return whether there was one.

    torch's fused kernels take a parameter's memory to have no gaps, and do not check it.
    """
    fused = [p for group in optimiser.param_groups if group.get("fused") for p in group["params"]]
    built = [p for p in fused if not nn.parameter.is_lazy(p) and p.layout is torch.strided]
    sliced = [p for p in built if not p.is_contiguous() and p.clone().stride() != p.stride()]
    for parameter in sliced:
        parameter.data = parameter.data.clone()
    return bool(sliced)


@torch.no_grad()
def clip_gradients(parameters: list[nn.Parameter], largest: float, replicates: int) -> None:
    """Limit each replicate's gradient, of θ and φ together, to the Euclidean norm `largest`."""
    if gradients := [p.grad for p in parameters if p.grad is not None]:
        norms = torch.stack([g.reshape(replicates, -1).norm(dim=1) for g in gradients]).norm(dim=0)
        factors = (largest / norms).clamp(max=1)
        for g in gradients:
            g.mul_(factors.view(-1, *[1] * (g.ndim - 1)) if replicates > 1 else factors[0])
