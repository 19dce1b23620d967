"""Drive the kernel from a `Problem`, one block of replicates to a thread at a time."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np
import torch
from torch import Tensor

from aisle.engines.fused.kernel import run_block
from aisle.engines.fused.layout import Block, Settings, from_blocks, make_scratch, to_blocks, zeros
from aisle.engines.fused.noise import replicate_keys
from aisle.engines.problem import Problem, WeightSummary
from aisle.inference.quadratic import QuadraticEstimator
from aisle.streams import Stream

MOMENTS = ("exp_avg", "exp_avg_sq")


class FusedEngine:
    """With `mixed`, weights and moments are float32, whatever the parameters' precision."""

    name = "fused"

    def __init__(self, problem: Problem, threads: int, mixed: bool) -> None:
        self.problem, self.settings = problem, _settings(problem)
        proposal, model = problem.proposal, problem.model
        self.parameters = [proposal.A, proposal.b, proposal.c]
        self.dtype = problem.x.numpy().dtype
        work = np.float32 if mixed else self.dtype
        self.x = to_blocks(problem.x.transpose(0, 1).numpy(), work)
        pull = np.einsum("rd,de->re", model.mu.detach().numpy(), model.precision.numpy())
        self.prior_pull = to_blocks(pull, self.dtype)
        self.keys = {
            stream: to_blocks(replicate_keys(problem.seed, stream, problem.replicates), np.uint32)
            for stream in (Stream.PARTICLES, Stream.EVALUATION)
        }
        self.gradient = zeros(self.dtype, len(self.x), sum(p[0].numel() for p in self.parameters))
        self.summary = zeros(np.float64, len(self.x), 3)
        self.threads = min(threads, len(self.x))
        self.pool = ThreadPoolExecutor(self.threads)
        self.scratches: SimpleQueue = SimpleQueue()
        for _ in range(self.threads):
            self.scratches.put(make_scratch(problem.K, problem.x.shape[-1], self.dtype, work))
        self._run(Stream.PARTICLES, 0, np.empty((0, 0), int))  # compile before the clock starts

    def advance(self, span: range) -> None:
        problem = self.problem
        states = self._adam_states() if self.settings.adam else []
        tensors = [self.parameters, *([s[name] for s in states] for name in MOMENTS if states)]
        arrays = [self._pack(group) for group in tensors]
        rates = problem.phi.rates(span, problem.steps)
        self._run(Stream.PARTICLES, span.start, problem.rows(span), rates, arrays)
        for group, array in zip(tensors, arrays, strict=True):
            for tensor, values in zip(group, self._unpack(array, group), strict=True):
                np.copyto(tensor.detach().numpy(), values)
        for state in states:
            state["step"].fill_(span.stop)

    @torch.no_grad()
    def summarise_weights(self, step: int) -> WeightSummary:
        x, proposal = self.problem.x, self.problem.proposal
        self.summary[:] = 0
        self._run(Stream.EVALUATION, step, np.arange(len(x))[None])
        means = torch.from_numpy(from_blocks(self.summary, self.problem.replicates) / len(x))
        q = proposal(x)
        at_mean = self.problem.model.log_joint(q.mean, x) - q.log_prob(q.mean)
        return WeightSummary(means[:, 0] + at_mean.mean(0), means[:, 1], means[:, 2])

    def sample_gradient(self, step: int) -> dict[str, Tensor]:
        self._run(Stream.PARTICLES, step, self.problem.rows(range(step, step + 1)))
        parts = zip(
            "Abc", self.parameters, self._unpack(self.gradient, self.parameters), strict=True
        )
        return {name: torch.tensor(part) for name, p, part in parts if p.requires_grad}

    def _run(
        self,
        stream: Stream,
        first_step: int,
        rows: np.ndarray,
        rates: np.ndarray | None = None,
        arrays: Sequence[np.ndarray] = (),
    ) -> None:
        parameters, *moments = arrays or [self._pack(self.parameters)]
        first, second = moments or (parameters, parameters)  # the kernel reads them for Adam only
        keys, rates = self.keys[stream], np.empty(0) if rates is None else rates
        fields = (keys, self.x, self.prior_pull, parameters, first, second)

        def run(i: int) -> None:
            block = Block._make(array[i] for array in (*fields, self.gradient, self.summary))
            scratch = self.scratches.get()
            try:
                run_block(self.settings, block, scratch, first_step, rows, rates)
            finally:
                self.scratches.put(scratch)

        list((self.pool.map if self.threads > 1 else map)(run, range(len(self.x))))

    def _adam_states(self) -> list[dict[str, Tensor]]:
        trained = [p for p in self.parameters if p.requires_grad]
        state = self.problem.optimiser.state
        for p in trained:
            if not state[p]:
                state[p] = {"step": torch.tensor(0.0), **{m: torch.zeros_like(p) for m in MOMENTS}}
        return [state[p] for p in trained]

    def _pack(self, tensors: Sequence[Tensor]) -> np.ndarray:
        rows = [tensor.detach().numpy().reshape(len(tensor), -1) for tensor in tensors]
        return to_blocks(np.concatenate(rows, 1), self.dtype)

    def _unpack(self, blocks: np.ndarray, like: Sequence[Tensor]) -> list[np.ndarray]:
        ends = np.cumsum([tensor[0].numel() for tensor in like])
        parts = np.split(from_blocks(blocks, self.problem.replicates), ends[:-1], 1)
        return [part.reshape(tensor.shape) for part, tensor in zip(parts, like, strict=True)]


def _settings(problem: Problem) -> Settings:
    estimator, regularisation = problem.estimator, problem.regularisation
    assert isinstance(estimator, QuadraticEstimator)
    precision = problem.model.posterior_precision().double().numpy()
    a, b = estimator.coefficients(problem.K)
    ess_target = regularisation.ess_target or 0.0
    exponent = 1.0 if regularisation.exponent is None else regularisation.exponent
    if ess_target == 1 and problem.K > 1:  # only equal weights have an ESS of K
        ess_target = exponent = 0.0
    return Settings(
        K=problem.K,
        diagonal=precision.diagonal().copy(),
        beside=np.append(precision.diagonal(1), 0.0),
        a=float(a),
        b=float(b),
        path=float(estimator.path_sign),
        score=float(estimator.score_sign),
        ess_target=float(ess_target) if problem.K > 1 else 0.0,
        exponent=float(exponent),
        trained=sum(p[0].numel() for p in problem.proposal.parameters() if p.requires_grad),
        adam=isinstance(problem.optimiser, torch.optim.Adam),
        beta1=float(problem.phi.betas[0]),
        beta2=float(problem.phi.betas[1]),
        eps=float(problem.phi.eps),
    )
