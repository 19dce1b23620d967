"""`compile=true`: differentiate a problem's loss through `torch.compile`, or say why not.

Whether a run is compiled is decided before its first step, on a copy of its modules as they start.
So a resumed run decides as the first attempt did, and no step's time includes the compiler's.
"""

import copy
import re
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from aisle.data.rows import Rows
from aisle.inference.latents import Latents, tensors_in
from aisle.inference.random_state import random_state, set_random_state
from aisle.inference.torch_compat import compiler_settings, graphs_compiled, let_length_vary
from aisle.streams import separate_stream
from aisle.system.memory import is_out_of_memory
from aisle.training.kinds import kind_of
from aisle.training.problem import Problem, StepSettings

BACKEND = "inductor"
MOST_RECOMPILES = 8  # during training, as for batches of several shapes
TYPICAL_K = 32  # code for a varying K is tuned for this one, whichever comes first
# A gradient may be off by the first share of its own norm, plus the second of the whole norm.
TOLERANCE = (1e-2, 1e-3)


class NotCompiled(Exception):
    """The loss stays eager. The message says why."""


class CompiledLoss:
    """Differentiates a problem's loss by compiled code, and eagerly once that has failed.

    The compiler treats a Python number as a constant. So under a schedule only the model's
    densities are compiled, for any K, and the weights and coefficients are computed eagerly.
    """

    def __init__(
        self, problem: Problem, batch: Callable[[int], Rows], say: Callable[[str], None]
    ) -> None:
        """Compile and check the loss. `batch` gives a step's prepared rows."""
        self.problem, self._say = problem, say
        self._compiled: Callable | None = None
        self._recompiles = 0
        try:
            with separate_stream(0, problem.device):
                self._rehearse(batch)
        except NotCompiled as reason:
            self._give_up(f"This cell runs without compile=true: {reason}")

    def backward(self, x: Rows, now: StepSettings) -> Tensor:
        """Fill the parameters' empty gradients, and return the loss."""
        problem = self.problem
        if self._compiled is None:
            return _backward(problem, x, now)
        state, graphs = random_state(problem.device), graphs_compiled()
        try:
            loss = self._compiled_backward(problem, x, now)
        except NotCompiled as failure:
            reason = str(failure)
        else:
            self._recompiles += graphs_compiled() - graphs
            if self._recompiles > MOST_RECOMPILES:
                self._give_up("This cell goes on without compile=true: it keeps recompiling.")
            return loss
        set_random_state(state, problem.device)
        problem.optimiser.zero_grad()
        loss = _backward(problem, x, now)  # a fault of the model's own is raised here
        self._give_up(f"This cell goes on without compile=true: {reason}")
        return loss

    def _rehearse(self, batch: Callable[[int], Rows]) -> None:
        """Compile on a copy of the modules, and compare the gradients with the eager ones."""
        problem = self.problem
        if not problem.kind.suits_compiler:
            raise NotCompiled("torch.compile does not cover this kind of model.")
        with _compiling():
            function = _call if problem.is_scheduled else Problem.loss
            self._compiled = torch.compile(function, backend=BACKEND, fullgraph=True, dynamic=False)
        twin, last = _with_copied_modules(problem), max(problem.steps - 1, 0)
        _backward(twin, batch(0), problem.at(0))  # it fills caches, and raises the model's faults
        steps = sorted({0, last // 2, last}) if problem.is_scheduled else [0]
        if not problem.kind.independent and len({problem.at(step).K for step in steps}) > 1:
            raise NotCompiled("this kind of model would be compiled anew for each K.")
        for step in steps:
            x, now, eager = batch(step), problem.at(step), _with_copied_modules(twin)
            expected = _gradients(_backward, eager, x, now)
            _check_agreement(_gradients(self._compiled_backward, twin, x, now), expected)
        step = min(last // 2 + 1, last)
        x, now = batch(step), problem.at(step)
        try:
            with torch.compiler.set_stance("fail_on_recompile"):
                self._compiled_backward(twin, x, now)
        except NotCompiled:
            raise NotCompiled(
                "each step would be compiled anew. Give all batches one shape, and keep any number "
                "that the model changes in a buffer."
            ) from None

    def _compiled_backward(self, problem: Problem, x: Rows, now: StepSettings) -> Tensor:
        assert self._compiled
        with _compiling():
            if problem.is_scheduled:
                problem = copy.copy(problem)
                problem.model = _CompiledDensities(problem.model, self._compiled)
                return _backward(problem, x, now)
            loss: Tensor = self._compiled(problem, x, now)
            loss.backward()
            return loss

    def _give_up(self, note: str) -> None:
        self._compiled = None
        self._say(note)


class _CompiledDensities:
    """Stands in for a model, and compiles its methods such as `log_joint(z, x)`."""

    def __init__(self, model: Any, compiled_call: Callable) -> None:
        self._model, self._compiled_call = model, compiled_call

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._model, name)
        return partial(self._density, found) if name.startswith("log_") else found

    def _density(self, method: Callable, z: Latents, *rest: Any) -> Any:
        if kind_of(self._model).independent:
            for part in tensors_in(z):
                let_length_vary(part, TYPICAL_K)
        return self._compiled_call(method, z, *rest)


def _call(method: Callable, *arguments: Any) -> Any:
    return method(*arguments)


def _backward(problem: Problem, x: Rows, now: StepSettings) -> Tensor:
    (loss := problem.loss(x, now)).backward()
    return loss


@contextmanager
def _compiling() -> Iterator[None]:
    """Apply the compiler's settings, and turn any failure into `NotCompiled`."""
    try:
        with compiler_settings():
            yield
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise NotCompiled(f"torch.compile says: {_first_line(error)}") from error


def _with_copied_modules(problem: Problem) -> Problem:
    twin = copy.copy(problem)
    try:
        twin.model, twin.proposal = copy.deepcopy((problem.model, problem.proposal))
    except Exception as error:
        raise NotCompiled(f"it cannot be copied for a trial: {_first_line(error)}") from error
    return twin


def _gradients(
    backward: Callable, problem: Problem, x: Rows, now: StepSettings
) -> dict[str, Tensor]:
    """Each parameter's gradient, on noise that is the same at every call."""
    modules = problem.modules
    modules.zero_grad()
    with separate_stream(0, problem.device):
        backward(problem, x, now)
    return {
        name: torch.zeros_like(p) if p.grad is None else p.grad.to_dense()
        for name, p in modules.named_parameters()
    }


def _check_agreement(compiled: dict[str, Tensor], eager: dict[str, Tensor]) -> None:
    norms = {name: gradient.norm().item() for name, gradient in eager.items()}
    whole = torch.tensor(list(norms.values())).norm().item()
    for name, norm in norms.items():
        if not (compiled[name] - eager[name]).norm() <= TOLERANCE[0] * norm + TOLERANCE[1] * whole:
            raise NotCompiled(f"the compiled gradient of {name} differs from the eager one.")


def _first_line(error: BaseException) -> str:
    """The gist of the compiler's message, which runs to pages."""
    error = getattr(error, "inner_exception", error)
    line = next(iter(str(error).strip().splitlines()), type(error).__name__)
    if raised := re.search(r"raised exception (.*)", str(error)):  # by the code that was traced
        line = raised[1]
    return textwrap.shorten(line, 160).rstrip(".") + "."
