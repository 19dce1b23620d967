"""One cell of a sweep: settings that were checked once, without building a model."""

from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path

from aisle.errors import InputError
from aisle.experiment.config import components
from aisle.experiment.config.fingerprints import (
    Code,
    files_used,
    forget_source_files,
    read_code,
    reload_changed_reads,
)
from aisle.experiment.config.params import flatten, relabelled
from aisle.experiment.config.scheduled import Schedules, within_budget
from aisle.experiment.config.schema import CODE_GROUPS, Config
from aisle.experiment.config.user_files import Files, file_digest, watching
from aisle.experiment.config.validation import check_choice
from aisle.experiment.identity.key import (
    NUMBERS_VERSION,
    REVISION,
    ignored_a_replaced_rule,
    run_key,
)
from aisle.experiment.store.records import REVISION_TAG, USED_TAG
from aisle.experiment.tasks import TASKS, Task
from aisle.experiment.tasks.fit_data import forget_data
from aisle.experiment.tasks.footprint import Footprint
from aisle.inference.estimators.base import ImpossiblePairing, check_particles, has
from aisle.training.engines.choice import place, why_not_fused
from aisle.training.kinds import has_parts, kind_of


@dataclass(frozen=True)
class Cell:
    """One point of a sweep, with all that is needed to find or train its run."""

    config: Config
    params: dict[str, str]  # what MLflow gets, and what the key hashes
    code: dict[str, Code]  # the user's, by its config group, as it was read for the plan
    table_lines: str  # a digest of where the table's rows lie in their file, or of their dates
    null_by_default: frozenset[str]  # the options for which null is the same as no value
    advice: str | None  # about its engine or device, to print if it is to run
    key: str = ""
    varied: tuple[str, ...] = ()  # the overrides that set it apart in its sweep
    asked_at: int = 0  # in ms; the same for all the cells of a command
    footprint: Footprint | None = None  # of a fit that was rehearsed

    @property
    def task(self) -> type[Task]:
        return TASKS[self.config.task]

    @property
    def experiment(self) -> str:
        return self.config.tracking.experiment

    @property
    def tags(self) -> dict[str, str]:
        """The run's tags: the user's, and the time by which a report knows the current code."""
        own = {name: str(value) for name, value in self.config.tracking.tags.items()}
        has_versions = any(name.endswith("digest") for name in self.params)
        own |= {REVISION_TAG: REVISION} if self.may_be_revised else {}
        return own | ({USED_TAG: str(self.asked_at)} if has_versions else {})

    @property
    def may_be_revised(self) -> bool:
        """Whether a fix may have changed its numbers, which only its built model can tell."""
        is_table = self.config.data.get("source") == "table"
        own_code = self.code.keys() & {"model", "proposal", "data"}
        return bool(self.config.start_from or is_table or own_code)

    @property
    def imported_files(self) -> Files:
        return _imported(self.code)

    def watching(self) -> AbstractContextManager:
        """Record the files that the user's code reads for this cell."""
        return watching(components.option_values(self.config))

    def files_used(self) -> Files:
        """The user's files on which this cell has so far drawn."""
        return files_used(self.imported_files, components.option_values(self.config))

    @property
    def simulates_own_data(self) -> bool:
        config = self.config
        own = "model.source_digest" in self.params and config.task == "fit"
        return own and self.task.given_data(config) is None

    @cached_property
    def name(self) -> str:
        """The run's name: first the estimator and what is varied, as MLflow cuts it short."""
        labels, config = relabelled(self.params), self.config
        usual = {"K": f"K={config.schedules.get('K', config.K)}", "D": config.D and f"D={config.D}"}
        usual |= {
            group: labels.get(group) for group in ("model", "optimiser", "weights", "variant")
        }
        usual |= {"seed": config.seed and f"seed={config.seed}"}
        varied = {word.lstrip("+").partition("=")[0]: word.lstrip("+") for word in self.varied}
        words = dict.fromkeys(["estimator", *varied]) | usual | varied
        words["estimator"] = labels.get("estimator", "run")
        return " ".join(str(word) for word in words.values() if word)[:240]

    def with_params(self, params: dict[str, str]) -> "Cell":
        """A copy with these params added, and the key that follows from them."""
        params = self.params | params
        unset = [name for name in self.null_by_default if params.get(name) == "None"]
        return replace(self, params=params, key=run_key(params, unset))

    def check_inputs_unchanged(self) -> None:
        """Refuse code or data that changed since the plan. A worker may start hours after it."""

        reload_changed_reads()
        if not self._has_its_inputs():
            forget_inputs()  # this worker may remember them from an earlier sweep
            if not self._has_its_inputs():
                raise InputError("Its code or data changed after the sweep began. Run it again.")

    def _has_its_inputs(self) -> bool:
        imported = _imported(read_code(components.named_code(self.config)))
        with self.watching():
            data, lines = _data_digests(self.config)
        planned = self.imported_files
        same_code = all(imported.get(p, file_digest(Path(p))) == d for p, d in planned.items())
        return same_code and data.items() <= self.params.items() and lines == self.table_lines


def check_cell(config: Config, choices: dict[str, str], gpu: bool | None) -> Cell:
    """Check a config, fill in its defaults, and make its cell.

    `gpu` says whether `device=auto` means CUDA; if None, it does where a GPU works.
    Raises InputError for a bad setting, and ImpossiblePairing for a cell that a sweep skips.
    """
    check_choice("task", config.task, TASKS)
    components.build_regularisation(config)
    code = read_code(components.named_code(config))  # before anything is imported
    components.step_sizes(config)
    optimiser = components.optimiser_choice(config)
    estimator, sleep = components.build_estimator(config.estimator)
    model, proposal = (components.locate(g, getattr(config, g)) for g in ("model", "proposal"))
    config = TASKS[config.task].settle(within_budget(config))
    (schedules := Schedules(config)).check()
    if not kind_of(model).independent:  # its scores use the estimator too
        check_particles(estimator, config.K)
    kind_of(model).check_estimator(estimator)
    if sleep and not (kind_of(model).independent and hasattr(model, "sample_joint")):
        raise ImpossiblePairing("The sleep phase needs a model with a method sample_joint(count).")
    if needs_parts(config) and not has_parts(model):
        raise ImpossiblePairing(
            "beta and iwae_gdreg need a model with the methods prior(x) and log_likelihood(z, x), "
            "such as model=vae."
        )
    learn = bool(config.model.get("learn"))
    found = (
        why_not_fused(model, learn, proposal, now.estimator, optimiser, now.K)
        for now in schedules.sample()
    )
    obstacle = min(filter(None, found), key=lambda obstacle: obstacle.gpu_only, default=None)
    engine, device, advice = place(config.engine, config.device, model, obstacle, gpu)
    config = replace(config, engine=engine, device=device)
    if engine == "fused" or config.task == "snr":  # neither takes a step on autograd
        config = replace(config, compile=None)

    data, lines = _data_digests(config)
    settings = asdict(config)
    del settings["tracking"]["tags"]  # a param could never change
    params = flatten(settings) | choices
    params |= {"device": config.device.partition(":")[0], "numbers_version": str(NUMBERS_VERSION)}
    if ignored_a_replaced_rule(estimator, fused=engine == "fused"):
        params["revision.replaced_rule"] = "1"
    null_by_default = frozenset(
        f"{group}.{name}"
        for group in CODE_GROUPS
        for name, default in components.defaults_of(group, getattr(config, group)).items()
        if (default is None or default is components.REQUIRED)
        and getattr(config, group).get(name) != "None"
    )
    digests = {f"{group}.source_digest": own.text_digest for group, own in code.items()}
    return Cell(config, params, code, lines, null_by_default, advice).with_params(digests | data)


def needs_parts(config: Config) -> bool:
    """Whether training takes the model's prior and likelihood apart."""
    has_beta = config.beta is not None or "beta" in config.schedules
    return has_beta or has(components.build_estimator(config.estimator)[0], "redraws_prior")


def forget_inputs() -> None:
    forget_source_files()
    forget_data()


def _imported(code: dict[str, Code]) -> Files:
    return {path: digest for own in code.values() for path, digest in own.files.items()}


def _data_digests(config: Config) -> tuple[dict[str, str], str]:
    dataset = TASKS[config.task].given_data(config)
    return ({"data.digest": dataset.digest}, dataset.lines_digest) if dataset else ({}, "")
