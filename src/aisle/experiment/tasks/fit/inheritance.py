"""What a fit takes from the run that `start_from` names, and what it keeps of its own."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from torch import Tensor

from aisle.data.rows import take
from aisle.experiment.tasks.fit.built import BuiltFit
from aisle.streams import every_generator_from
from aisle.training.state import changed, digest, fixed_state


def origins(fit: BuiltFit) -> dict[str, Any]:
    """What is stored beside the parameters: the entries that training left alone, and the seed."""
    now = fixed_state(fit.problem.modules)
    untrained = (now.keys() & fit.as_built.keys()) - changed(fit.as_built, now)
    return {"untrained": sorted(untrained), "seed": fit.config.seed}


def not_inherited(fit: BuiltFit, theirs: dict[str, Any], stored: dict[str, Any]) -> set[str]:
    """The entries that this fit's settings or data decide, and that the other run never trained."""
    modules = fit.problem.modules
    ours = modules.state_dict()
    # Where the file does not list the untrained entries, any parameter may have been trained.
    parameters = dict(modules.named_parameters(remove_duplicate=False))
    untrained = fit.as_built.keys() & stored.get("untrained", ours.keys() - parameters.keys())
    for prefix, part in modules.named_modules():
        untrained -= {f"{prefix}.{name}" for name in getattr(part, "inherited_buffers", ())}
    own = {name for name in untrained if not _equal_once_loaded(ours[name], theirs[name])}
    if own and stored.get("seed") != fit.config.seed:
        own -= _drawn_or_moving(fit, try_a_step="untrained" not in stored)
    if own:
        names = ", ".join(sorted(own))
        fit.notes.append(f"start_from: kept this run's own {names}, which are not trained.")
    return own


def _drawn_or_moving(fit: BuiltFit, try_a_step: bool) -> set[str]:
    """The entries that another seed changes, or a step. Trained parameters rest on both."""
    twin = type(fit)(replace(fit.config, seed=fit.config.seed + 1, device="cpu"))
    problem = twin.problem
    if try_a_step:
        with suppress(Exception), every_generator_from(0):  # the run tells of a model's faults
            x = problem.prepare(take(problem.x, slice(problem.batch_size)))
            problem.trial(x, fit.config.K, 2)
    return changed(fit.as_built, fixed_state(problem.modules))


def _equal_once_loaded(ours: Any, theirs: Any) -> bool:
    both_tensors = isinstance(ours, Tensor) and isinstance(theirs, Tensor)
    return bool(digest(ours) == digest(theirs.to(ours.dtype) if both_tensors else theirs))
