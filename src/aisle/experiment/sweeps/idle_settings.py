"""Find the settings that change a run's key but not its training."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase

from aisle.experiment.config.scheduled import overruled_keys
from aisle.experiment.config.schema import GROUPS, Config
from aisle.experiment.identity.cell import Cell
from aisle.experiment.identity.key import deciding_settings


def idle_settings(cells: Iterable[Cell]) -> list[str]:
    """A warning for each setting that changes a key but not the training.

    A setting is named if cells differ in nothing else, or if it was given and no cell uses it.
    """
    twins: dict[tuple, list[tuple[dict[str, str], dict[str, str]]]] = defaultdict(list)
    given, used = {}, set()
    for cell in cells:
        settings = deciding_settings(cell.params)
        ignored = _reasons(cell.params, _ignored(cell.config))
        idle = _reasons(cell.params, _equivalent(cell.config)) | ignored
        effective = frozenset(item for item in settings.items() if item[0] not in idle)
        twins[cell.experiment, effective].append((settings, idle))
        for key in (word.lstrip("+").partition("=")[0] for word in cell.overrides):
            if key in ignored:
                given[key] = ignored[key]
            else:
                used.add(key)

    reasons = {key: reason for key, reason in given.items() if key not in used}
    repeated: dict[str, int] = defaultdict(int)
    for alike in twins.values():
        idle = {key: reason for _, own in alike for key, reason in own.items()}
        differing = [key for key in idle if len({settings.get(key) for settings, _ in alike}) > 1]
        # A group's name differs along with the keys that it sets, and one of them says enough.
        named = [k for k in differing if k in given] or [k for k in differing if k not in GROUPS]
        for key in named or differing:
            reasons[key] = idle[key]
            repeated[key] += len(alike)
    return [
        f"{key} has no effect {reason}"
        + (f", so {repeated[key]} cells train as duplicates." if key in repeated else ".")
        for key, reason in reasons.items()
    ]


def _ignored(config: Config) -> Iterator[tuple[str, str]]:
    """Yield the patterns of keys that nothing reads, whatever their value, each with a reason."""
    optimiser, weights = config.optimiser, config.weights
    if config.task == "snr":
        yield "optimiser*", "under task=snr, which takes no steps"
    if optimiser._target_:
        yield "optimiser", "beside optimiser._target_"
    if optimiser.name == "sga":
        for pattern in ("optimiser*.betas", "optimiser*.eps", "optimiser.clip"):
            yield pattern, "under optimiser=sga"
    if config.task == "study" and not config.model.get("learn"):
        yield "optimiser.theta.*", "unless model.learn=true"
    yield from overruled_keys(config)
    now = vars(weights) | config.schedules
    if now["ess_target"] is None and now["exponent"] is None:
        yield "weights.regularise", "without weights.ess_target or weights.exponent"


def _equivalent(config: Config) -> Iterator[tuple[str, str]]:
    """Yield the patterns of keys whose value here acts as some other does, each with a reason."""
    for group in GROUPS:
        yield group, "where other settings overrule what it chooses"
    if config.engine == "autograd" and config.dtype != "float32":
        yield "dtype", "on the autograd engine, where mixed is float64"
    if (config.optimiser.warmup or 0) <= 1:
        yield "optimiser.warmup", "below 2"
    if config.task == "study" and not config.model.get("learn"):
        yield "weights.regularise", "unless model.learn=true"


def _reasons(params: dict[str, str], rules: Iterator[tuple[str, str]]) -> dict[str, str]:
    """Each param that a rule matches, with the reason of the first rule that does."""
    reasons: dict[str, str] = {}
    for pattern, reason in rules:
        reasons = {key: reason for key in params if fnmatchcase(key, pattern)} | reasons
    return reasons
