"""The study's aisle_kl with Adam, as one would write it by hand in PyTorch (float32)."""

from collections.abc import Callable
from typing import Any

import torch

from aisle.training.problem import Problem


def eager_pytorch(problem: Problem, cells: int = 1, device: Any = "cpu") -> Callable[[int], object]:
    """A closure that steps `cells` copies on shared noise, and returns the first one's b."""
    model = problem.model
    x, mu, precision = (
        t.detach().float().to(device) for t in (problem.x, model.mu, model.precision)
    )
    starts = [p.detach().float().to(device) for p in problem.proposal.parameters()]
    # A CPU's cache favours one copy at a time, and a GPU all at once.
    together = 1 if x.device.type == "cpu" else cells
    copies = [
        [p.expand(together, *p.shape).clone().requires_grad_() for p in starts]
        for _ in range(cells // together)
    ]
    optimiser = torch.optim.Adam([p for copy in copies for p in copy], lr=1.0, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda i: (i + 1) ** -0.5)

    def run(steps: int) -> object:
        for _ in range(steps):
            noise = torch.randn(problem.K, len(x), 1, *x.shape[1:], device=device)
            optimiser.zero_grad()
            for A, b, c in copies:
                mean, scale = torch.einsum("crde,nre->ncrd", A, x).contiguous() + b, c.exp()
                z = mean + scale * noise
                centred, standard = z - mu, (z - mean.detach()) / scale.detach()
                energy = (centred @ precision) * centred + (x[:, None] - z).square()
                log_w = -0.5 * (energy - standard.square()).sum(-1)
                (-log_w.logsumexp(0).mean(0).sum()).backward()
            optimiser.step()
            schedule.step()
        return copies[0][1][0].detach().cpu()

    return run
