"""Drive the kernel from `Problem`s. Those that draw the same noise take their steps together."""

from collections.abc import Sequence
from itertools import chain, pairwise
from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from aisle.errors import InputError
from aisle.inference.estimators.table import quadratic_form
from aisle.inference.samplers.coupled import Antithetic
from aisle.models.gaussian import LOG_2PI
from aisle.streams import Stream
from aisle.training.engines.base import Engine, WeightSummary
from aisle.training.engines.fused.layout import (
    CellArrays,
    Pass,
    Settings,
    from_blocks,
    to_blocks,
    zeros,
)
from aisle.training.engines.fused.noise import replicate_keys
from aisle.training.engines.fused.rules import Ruled, constant_of, run_rules
from aisle.training.engines.fused.state import State, adam_states, pack, state_of, unpack
from aisle.training.engines.fused.threads import Threads
from aisle.training.engines.rule_probe import needs_float64, why_not_in_tiles
from aisle.training.problem import Problem, StepSettings

NO_RATES = np.empty((0, 0, 3))


class Processor(Protocol):
    def slots(self, batch_size: int) -> int:
        """How many slots share a step's observations."""

    def run(self, cells: CellArrays, work: Pass) -> None:
        """Run one pass, and leave its results in `cells`."""


class FusedEngine(Engine):
    """Steps the Gaussian study in the compiled kernel, on a GPU or on a number of CPU threads.

    With `mixed`, weights and moments are float32, whatever the parameters' precision. The problem
    lies on the CPU, wherever the kernel runs.
    """

    name = "fused"

    def __init__(self, problem: Problem, processor: Processor | int, mixed: bool) -> None:
        self.problem = problem
        self.processor = Threads(processor) if isinstance(processor, int) else processor
        self.precision = precision_of(problem)
        model, dtype = problem.model, problem.x.numpy().dtype
        self.x = to_blocks(problem.x.transpose(0, 1).numpy(), np.float32 if mixed else dtype)
        pull = np.einsum("rd,de->re", model.mu.detach().numpy(), model.precision.numpy())
        self.prior_pull = to_blocks(pull, dtype)
        self.keys = {
            stream: to_blocks(replicate_keys(problem.seed, stream, problem.replicates), np.uint32)
            for stream in (Stream.PARTICLES, Stream.EVALUATION)
        }
        self._data = hash(b"".join(a.tobytes() for a in (self.precision, self.x, self.prior_pull)))
        self.constant, self.widen = constant_of(problem), False
        for step in {0, problem.steps // 2, problem.steps - 1} if problem.is_scheduled else {0}:
            self._prepare(problem.at(step))

    def _prepare(self, now: StepSettings) -> None:
        """Refuse settings that the kernel would get wrong, and compile before the clock starts."""
        why = "it has no sleep phase and no β" if now.sleep or now.beta != 1 else None
        if self.problem.method is not None or self.problem.sampler not in (None, Antithetic()):
            why = "it has no module's loss, and no sampler but the antithetic one"
        if not (why or quadratic_form(now.estimator)):
            why = why_not_in_tiles(now.estimator, now.K)
            if not why and self.x.dtype == np.float32:
                self.widen |= needs_float64(now.estimator, now.K)
        if why:
            raise InputError(f"The fused engine cannot run this: {why}. Use engine=autograd.")
        member = Member(self, [now], state_of(self.problem))
        _run([member], Stream.PARTICLES, 0, np.zeros((1, 1), int), True)

    @classmethod
    def advance(cls, group: Sequence[Self], span: range) -> None:
        # The steps work on copies, so a rule that raises leaves every cell as it was.
        states = [[[a.copy() for a in parts] for parts in state_of(e.problem)] for e in group]
        plans = [_plan(engine.problem, span) for engine in group]
        rates = [_rates(e.problem, plan, span) for e, plan in zip(group, plans, strict=True)]
        rows = group[0].problem.rows(span)
        cuts = {0, len(span)}.union(
            *(_cuts(p) for e, p in zip(group, plans, strict=True) if e.problem.is_scheduled)
        )
        for at in map(slice, *zip(*pairwise(sorted(cuts)), strict=True)):
            members = [
                Member(engine, plan[at], state, own[at])
                for engine, plan, state, own in zip(group, plans, states, rates, strict=True)
            ]
            for alike in _by_pass(members):
                _take_steps([members[i] for i in alike], span.start + at.start, rows[at])
        for engine, state in zip(group, states, strict=True):
            for view, values in zip(chain(*state_of(engine.problem)), chain(*state), strict=True):
                view[:] = values
            for adam in adam_states(engine.problem):
                adam["step"].fill_(span.stop)

    @classmethod
    def summarise_weights(cls, group: Sequence[Self], step: int) -> list[WeightSummary]:
        N, replicates, summaries = len(group[0].problem.x), group[0].problem.replicates, []
        measured = _measure(group, Stream.EVALUATION, step, np.arange(N)[None], False)
        for engine, (cells, index) in zip(group, measured, strict=True):
            means = from_blocks(cells.summary[:, index].sum(1) / N, replicates)
            log_ratio, ess, exponent = torch.from_numpy(means).T
            log_evidence = log_ratio + _log_weight_at_mean(engine.problem)
            summaries.append(WeightSummary(log_evidence, ess, exponent))
        return summaries

    @classmethod
    def sample_gradients(cls, group: Sequence[Self], step: int) -> list[dict[str, Tensor]]:
        rows, gradients = group[0].problem.rows(range(step, step + 1)), []
        measured = _measure(group, Stream.PARTICLES, step, rows, True)
        for engine, (cells, index) in zip(group, measured, strict=True):
            named = engine.problem.proposal.named_parameters()
            gradients.append({name: torch.empty_like(p) for name, p in named if p.requires_grad})
            views = [g.view(len(g), -1).numpy() for g in gradients[-1].values()]
            unpack(cells.gradient[:, index], views)
        return gradients


class Member(NamedTuple):
    """A cell's part in a pass, throughout which its K and its quadratic form, if any, hold."""

    engine: FusedEngine
    plan: list[StepSettings]  # one for each step
    state: State
    rates: np.ndarray = NO_RATES


def _plan(problem: Problem, span: range) -> list[StepSettings]:
    return list(map(problem.at, span)) if problem.is_scheduled else [problem.at(0)] * len(span)


def _rates(problem: Problem, plan: list[StepSettings], span: range) -> np.ndarray:
    """Each step's rate, ess_target and exponent."""
    rates = np.empty((len(span), 3))
    rates[:, 0] = problem.phi.rates(span, problem.steps)
    rates[:, 1:] = list(map(_tempering, plan if problem.is_scheduled else plan[:1]))
    return rates


def _cuts(plan: list[StepSettings]) -> list[int]:
    """The steps that need a new pass."""
    return [
        i
        for i, (last, now) in enumerate(pairwise(plan), 1)
        if now.K != last.K
        or (
            now.estimator is not last.estimator
            and quadratic_form(now.estimator) is not quadratic_form(last.estimator)
        )
    ]


def _by_pass(members: Sequence[Member], with_rules: bool = True) -> list[list[int]]:
    """The members that can share a pass: they have one K, and all or none need torch."""
    passes: dict[tuple, list[int]] = {}
    for i, member in enumerate(members):
        passes.setdefault((member.plan[0].K, with_rules and _needs_torch(member)), []).append(i)
    return list(passes.values())


def _needs_torch(member: Member) -> bool:
    return quadratic_form(member.plan[0].estimator) is None


def _take_steps(members: Sequence[Member], first_step: int, rows: np.ndarray) -> None:
    twin = _first_twins(members)
    distinct = sorted(set(twin))
    cells = _run([members[i] for i in distinct], Stream.PARTICLES, first_step, rows, True)
    for member, index in zip(members, map(distinct.index, twin), strict=True):
        for blocks, parts in zip(_state_arrays(cells), member.state, strict=True):
            unpack(blocks[:, index], parts)


def _measure(
    group: Sequence[FusedEngine], stream: Stream, step: int, rows: np.ndarray, with_rules: bool
) -> list[tuple[CellArrays, int]]:
    """For each engine, the arrays of a pass that takes no step, and its index in them."""
    members = [Member(e, [e.problem.at(step)], state_of(e.problem)) for e in group]
    found: dict[int, tuple[CellArrays, int]] = {}
    for alike in _by_pass(members, with_rules):
        cells = _run([members[i] for i in alike], stream, step, rows, with_rules)
        found |= {i: (cells, index) for index, i in enumerate(alike)}
    return [found[i] for i in range(len(group))]


@torch.no_grad()
def _log_weight_at_mean(problem: Problem) -> Tensor:
    """The constant that the kernel leaves out of log w, averaged over the observations."""
    c = problem.proposal.c
    log_q = -c.sum(1) - c.shape[1] * LOG_2PI / 2
    return problem.model.log_joint(problem.proposal.mean(problem.x), problem.x).mean(0) - log_q


def _first_twins(members: Sequence[Member]) -> list[int]:
    """For each member, the first that would compute the very same numbers."""
    if len(members) == 1 or _needs_torch(members[0]):
        return list(range(len(members)))
    alike: dict[tuple, list[int]] = {}
    twins = []
    for i, (engine, plan, state, rates) in enumerate(members):
        key = (engine._data, settings_of(engine, plan[0]).tobytes(), rates.tobytes())
        earlier = alike.setdefault(key, [])
        same = (
            j for j in earlier if all(map(np.array_equal, chain(*state), chain(*members[j].state)))
        )
        twins.append(next(same, i))
        earlier.append(i)
    return twins


def _state_arrays(cells: CellArrays) -> tuple[np.ndarray, ...]:
    return cells.parameters, cells.first_moment, cells.second_moment


def _run(
    members: Sequence[Member], stream: Stream, first_step: int, rows: np.ndarray, with_rules: bool
) -> CellArrays:
    """Pack the members into the kernel's arrays, and run a pass. Without rates it only measures.

    A pass that needs only the weights can do without the rules.
    """
    group = [member.engine for member in members]
    first = group[0]
    (blocks, N, D, _), work, state = first.x.shape, first.x.dtype, first.prior_pull.dtype
    lead, size = (blocks, len(group)), D * D + 2 * D
    slots = first.processor.slots(rows.shape[1])
    cells = CellArrays(
        settings=np.stack([settings_of(member.engine, member.plan[0]) for member in members]),
        precision=np.stack([engine.precision for engine in group]),
        x=np.stack([engine.x for engine in group], 1, out=zeros(work, *lead, N, D)),
        prior_pull=np.stack([engine.prior_pull for engine in group], 1),
        parameters=zeros(state, *lead, size),
        first_moment=zeros(state, *lead, size),
        second_moment=zeros(state, *lead, size),
        gradient=zeros(state, *lead, size),
        summary=zeros(np.float64, *lead, slots, 3),
        sums=zeros(work, *lead, slots, size),
        sigma=zeros(state, *lead, D),
        linear_map=zeros(work, *lead, D, D + 1),
        quadratic=zeros(work, *lead, D, 3),
    )
    rates = np.stack([member.rates for member in members]) if members[0].rates.size else NO_RATES
    for index, member in enumerate(members):
        pairs = list(zip(member.state, _state_arrays(cells), strict=True))
        for parts, array in pairs if rates.size else pairs[:1]:
            pack(parts, array[:, index])
    # The curves are measured on independent draws, whatever training uses.
    antithetic = first.problem.sampler is not None and stream == Stream.PARTICLES
    job = Pass(members[0].plan[0].K, first.keys[stream], first_step, rows, rates, antithetic)
    if not (with_rules and _needs_torch(members[0])):
        first.processor.run(cells, job)
    elif isinstance(first.processor, Threads):
        ruled = [
            Ruled([now.estimator for now in plan], engine.constant, engine.widen)
            for engine, plan, _, _ in members
        ]
        run_rules(cells, job, ruled, first.processor.threads)
    else:
        raise InputError("A GPU's kernel knows only the paper's nine. Use engine=autograd.")
    return cells


def precision_of(problem: Problem) -> np.ndarray:
    """The posterior precision's diagonal, and the one beside it."""
    precision = problem.model.posterior_precision().double().numpy()
    return np.stack([precision.diagonal(), np.append(precision.diagonal(1), 0.0)])


def _tempering(now: StepSettings) -> tuple[float, float]:
    """The kernel's ess_target and exponent."""
    ess_target, exponent = now.regularisation.ess_target or 0.0, now.regularisation.exponent
    if now.K > 1 and ess_target == 1:  # only equal weights have an ESS of K
        return 0.0, 0.0
    return ess_target if now.K > 1 else 0.0, 1.0 if exponent is None else exponent


def settings_of(engine: FusedEngine, now: StepSettings) -> np.ndarray:
    """The kernel's `Settings` as a row, equal for cells that compute the same, as at K = 1."""
    problem, form = engine.problem, quadratic_form(now.estimator)
    a, b = form.coefficients(now.K) if form else (1.0, 0.0)
    if now.K == 1:
        a, b = a + b, 0.0
    ess_target, exponent = _tempering(now)
    settings = Settings(
        a=a,
        b=b,
        path=form.path_sign if form else 0,
        score=form.score_sign if form else 0,
        ess_target=ess_target,
        exponent=exponent,
        beta1=problem.phi.betas[0],
        beta2=problem.phi.betas[1],
        eps=problem.phi.eps,
        adam=isinstance(problem.optimiser, torch.optim.Adam),
        coupled=bool(engine.precision[1].any()),
        trained=sum(p[0].numel() for p in problem.proposal.parameters() if p.requires_grad),
    )
    return np.array(settings, float)
