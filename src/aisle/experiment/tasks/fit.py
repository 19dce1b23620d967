"""Fit one model and its proposal to a data set."""

import copy
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from aisle.data.dataset import Dataset, DataSummary
from aisle.data.own import simulate
from aisle.data.rows import Rows, count, placed, take
from aisle.errors import InputError
from aisle.experiment.config.components import (
    REQUIRED,
    build_model,
    build_proposal,
    defaults_of,
    locate,
    parameter_dtype,
)
from aisle.experiment.config.limits import known_length, lower_the_largest
from aisle.experiment.config.schema import Config, WeightSettings
from aisle.experiment.store.formats import INDEX
from aisle.experiment.tasks.fit_data import given_data
from aisle.experiment.tasks.state import changed, digest, fixed_state
from aisle.experiment.tasks.task import ReportProgress, Task, refuse_key
from aisle.exports.files import valid_draws, write_figures, write_images, write_own_tables
from aisle.exports.plots import CURVES_PLOT, plot_curves
from aisle.exports.tables import write_tables
from aisle.models.networks import Standardiser
from aisle.scores.bounds import active_units, bound_and_ess, log_likelihoods
from aisle.scores.convergence import halfway_step, is_improving, position
from aisle.scores.gradients import gradient_scores
from aisle.scores.history import History, best_step, has_blown_up, metric_names, stacked
from aisle.scores.tight import checked_slack, mean_and_error
from aisle.streams import (
    Stream,
    every_generator_from,
    random_state,
    separate_stream,
    set_random_state,
    torch_seed,
)
from aisle.training.devices import check_memory
from aisle.training.kinds import kind_of

MONITORED_ROWS = 1000
EVALUATION_K = 5000
LARGE_SLACK = 0.5  # nats per row
NUMBERS_IN_A_PARTICLE = 4  # at least: a latent, its two densities and its weight
CHECKS_IN_PATIENCE, MOST_CHECKS = 4, 10_000
_OWN_METRICS = re.compile(
    r"ess|active_units|diverged|seconds/train|step/best|schedules/.+"
    r"|(bound|log_likelihood)/(train|validation|test)(_se)?"
)
_SCORES = re.compile(
    r"(checked_slack|gradients/(theta|phi)_(snr|variance|bias)|(tight_log_likelihood|slack"
    r"|(approximation|amortisation)_gap|(high_)?pareto_k)/(train|validation|test))(_se)?"
)


def offered_to_modules(D: int | None, summary: DataSummary | None) -> dict[str, Any]:
    """The constructor arguments that a model or proposal gets by naming them."""
    return {"D": D, "features": summary and summary.features, "data": summary}


def is_built_in_metric(name: str) -> bool:
    """Whether a fit or aisle-score logs a metric of this name."""
    return name in INDEX or bool(_OWN_METRICS.fullmatch(name) or _SCORES.fullmatch(name))


class Fit(Task):
    """Monitors a bound as it trains, then scores each split and writes the exports."""

    headlines = ("log_likelihood/validation", "log_likelihood/test", "log_likelihood/train")
    objectives = (
        "log_likelihood/validation",
        "bound/validation",
        "log_likelihood/train",
        "bound/train",
    )

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        dataset = self.given_data(config)
        self.summary = dataset.summary if dataset else None
        offered = offered_to_modules(config.D, self.summary)
        build = partial(build_model, config.model, offered)
        with every_generator_from(torch_seed(config.seed, Stream.MODEL_START)):
            model = build()
            if dataset is None:
                model, dataset, separate = simulate(model, build, config.N or 0)
                self.data_params = {"data.digest": dataset.digest}
                self.data_params |= {"data.truth": "separate"} if separate else {}
            proposal = build_proposal(config.proposal, offered, model)
        self.dataset = dataset
        self.notes += self.dataset.notes
        _check_patience(config, dataset)
        extra: dict[str, Any] = {"prepare": torch.bernoulli} if dataset.binarise_afresh else {}
        if redraw := dataset.redraw:
            extra["redraw"] = lambda indices: self.placed(redraw(indices))
        self._set_problem(model, proposal, dataset.train, **extra)
        self.problem.batch_size = min(self.problem.batch_size, count(dataset.train))
        self._as_built = fixed_state(self.problem.modules)
        self._note_constant_columns()

    @classmethod
    def settle(cls, config: Config) -> Config:
        refuse_key(config, "replicates", "this model trains one fit to a run; sweep over seed")
        taken = defaults_of("model", config.model) | defaults_of("proposal", config.proposal)
        if "replicates" in taken:
            raise InputError(
                "The affine proposals and the Gaussian models go only with each other."
            )
        if "D" not in taken:
            refuse_key(config, "D", "this model has no latent dimension to set")
        kind = kind_of(locate("model", config.model))
        is_scheduled = config.schedules.keys() & vars(config.weights).keys()
        if not kind.independent and (config.weights != WeightSettings() or is_scheduled):
            raise InputError("Only independent draws can be regularised. Use weights=standard.")
        if kind.has_local_particles:
            config = replace(config, local_K=config.local_K or config.K)
        else:
            refuse_key(config, "local_K", "this model has one level")
        dataset = cls.given_data(config)
        if dataset:
            refuse_key(config, "N", "the data set decides the number of rows")
            _check_patience(config, dataset)
        elif any(taken.get(name) is REQUIRED for name in ("data", "features")) or not config.N:
            raise InputError(
                "This model needs data. Use data=table data.path=FILE, data=mnist or "
                "data=fashion_mnist; or data=synthetic with N, if it has a simulate method."
            )
        rows = count(dataset.train) if dataset else config.N or 0
        batch_size = min(config.batch_size or rows, rows)
        return replace(
            config, batch_size=batch_size, evaluation_K=config.evaluation_K or EVALUATION_K
        )

    @classmethod
    def given_data(cls, config: Config) -> Dataset | None:
        return given_data(config)

    @classmethod
    def check_size(cls, config: Config) -> None:
        """Count only the particles' own numbers. The rehearsal measures the rest."""
        particles = config.K * (config.batch_size or 1) * (config.local_K or known_length(config))
        needed = NUMBERS_IN_A_PARTICLE * particles * parameter_dtype(config.dtype).itemsize
        cure = lower_the_largest(config, "K", "local_K", "batch_size")
        check_memory(needed, torch.device(config.device), cure)

    def origins(self) -> dict[str, Any]:
        now = fixed_state(self.problem.modules)
        untrained = (now.keys() & self._as_built.keys()) - changed(self._as_built, now)
        return {"untrained": sorted(untrained), "seed": self.config.seed}

    def _not_inherited(self, theirs: dict[str, Any], stored: dict[str, Any]) -> set[str]:
        modules = self.problem.modules
        ours = modules.state_dict()
        # Release 0.2.0 did not record what training left alone. It may have trained any parameter.
        parameters = dict(modules.named_parameters(remove_duplicate=False))
        untrained = self._as_built.keys() & stored.get("untrained", ours.keys() - parameters.keys())
        for prefix, part in modules.named_modules():
            untrained -= {f"{prefix}.{name}" for name in getattr(part, "inherited_buffers", ())}
        own = {name for name in untrained if not _equal_once_loaded(ours[name], theirs[name])}
        if own and stored.get("seed") != self.config.seed:
            own -= self._drawn_or_moving(try_a_step="untrained" not in stored)
        if own:
            self.revisions["revision.own_buffers"] = "1"
            names = ", ".join(sorted(own))
            self.notes.append(f"start_from: kept this run's own {names}, which are not trained.")
        return own

    def _drawn_or_moving(self, try_a_step: bool) -> set[str]:
        """The entries that another seed changes, or a step. Trained parameters rest on both."""
        twin = type(self)(replace(self.config, seed=self.config.seed + 1, device="cpu"))
        problem = twin.problem
        if try_a_step:
            with suppress(Exception), every_generator_from(0):  # the run tells of a model's faults
                x = problem.prepare(take(problem.x, slice(problem.batch_size)))
                problem.trial(x, self.config.K, 2)
        return changed(self._as_built, fixed_state(problem.modules))

    def _note_constant_columns(self) -> None:
        parts = self.problem.modules.modules()
        if not (self.summary and any(isinstance(part, Standardiser) for part in parts)):
            return
        if (constant := self.summary.constant).any():
            self.notes.append(
                f"{int(constant.sum())} of the columns never vary in the training rows. They tell "
                "nothing of the latents, and shift the log-likelihood; consider leaving them out."
            )
        if self.summary.std[constant].gt(0).any():  # rounding, which was once taken for a spread
            self.revisions["revision.constant_columns"] = "1"

    def logged_steps(self) -> list[int]:
        steps, patience = self.config.steps, self.config.patience
        evenly = {steps * i // 20 for i in range(20)}
        if patience:
            evenly.update(
                range(0, steps, max(1, patience // CHECKS_IN_PATIENCE, steps // MOST_CHECKS))
            )
        return sorted(evenly.union(super().logged_steps()))

    @cached_property
    def _halfway_step(self) -> int | None:
        return halfway_step(self.problem, self.logged_steps()) if self.config.steps else None

    @classmethod
    def measure(cls, group: Sequence[Self], step: int) -> list[dict[str, Tensor]]:
        measured = []
        for task in group:
            values = {"bound/validation": math.nan, "bound/train": math.nan}
            with task._outliving_divergence():
                values = task._monitor(step)
            if step == task._halfway_step:
                task.totals["halfway"] = position(task.problem)
            values |= task.schedules.curves(step)
            measured.append({k: torch.tensor(v, dtype=torch.float64) for k, v in values.items()})
        return measured

    @classmethod
    def advance(cls, group: Sequence[Self], span: range) -> None:
        for task in group:
            with task._outliving_divergence():  # the next measurement ends the run
                super().advance([task], span)

    @contextmanager
    def _outliving_divergence(self) -> Iterator[None]:
        """Pass over an error that comes of a NaN, if early stopping holds trained parameters."""
        try:
            yield
        except Exception as error:
            has_best = "best" in self.totals and self.totals.get("best_step") != 0
            parameters = self.problem.modules.parameters()
            is_nan = isinstance(error, FloatingPointError)
            if not (has_best and (is_nan or any(p.isnan().any() for p in parameters))):
                raise

    def _monitor(self, step: int) -> dict[str, float]:
        problem, values = self.problem, {}
        # One seed for every step, so that a curve's wiggles come from training.
        with self.evaluating():
            for name in ("validation", "train"):
                if name in self.dataset.splits:
                    x = self._rows(name, MONITORED_ROWS)
                    values[f"bound/{name}"], values["ess"] = bound_and_ess(problem, x)
            for reason in self._without_maximum():
                self.totals.setdefault("left_out_at", {}).setdefault(reason, step)
            if math.isnan(values["bound/train"]):
                raise FloatingPointError(
                    f"Training diverged: the bound is NaN at step {step}. Lower optimiser.rate."
                )
            if problem.kind.independent:
                values["active_units"] = active_units(problem.proposal(x))
            values |= self._own_metrics("metrics", x)
            values |= self._held_out_metrics("validation", MONITORED_ROWS)
        if "gradients" in (self.config.measure or ()):
            values |= gradient_scores(problem.held_at(step), self.config.seed)
        return values

    def _without_maximum(self) -> list[str]:
        """What the model says of its parts that it has given up, since they have no estimate."""
        model = self.problem.model
        return model.without_maximum(self.problem.x) if hasattr(model, "without_maximum") else []

    def stops_early(self, history: History) -> bool:
        if not self.config.patience:
            return False
        step, best = max(history), best_step(history, "bound/validation")
        if best == step:
            states = (module.state_dict() for module in (self.problem.model, self.problem.proposal))
            self.totals["best"] = copy.deepcopy(list(states))
            self.totals["best_step"] = step
        return step - best >= self.config.patience or _ends_in_nan(history)

    def keep_best(self, history: History) -> None:
        if not self.config.patience:
            return
        # A run that is being mended has its best parameters in place already.
        modules = (self.problem.model, self.problem.proposal)
        for module, state in zip(modules, self.totals.get("best", ()), strict=False):
            module.load_state_dict(state)
        if _ends_in_nan(history):
            self.notes.append(
                f"Training diverged: the bound is NaN at step {max(history):,}. A lower "
                "optimiser.rate may do better."
            )
        self.notes.append(
            f"Ended at step {max(history):,}, and kept the parameters of step "
            f"{best_step(history, 'bound/validation'):,}, where bound/validation was highest."
        )

    def finish(self, history: History, progress: ReportProgress) -> dict[str, float]:
        kept, final = max(history), {}
        if self.config.patience:
            final["step/best"] = float(kept := best_step(history, "bound/validation"))
        split = self._split_or_train("test")
        scored = {}
        with self.evaluating():
            scored[split] = self._score(split, progress)
            after_test = random_state(self.device)
        with self.evaluating():
            if "validation" in self.dataset.splits:
                scored["validation"] = self._score("validation", progress)
            final |= self._held_out_metrics("test")
            # The exports go on from these draws, on which stored runs' exports depend.
            self._draws_left = after_test, random_state(self.device)
        for name, (_, bounds) in scored.items():
            stem = f"log_likelihood/{name}"
            final[stem], final[f"{stem}_se"] = mean_and_error(bounds)
        reasons = self._without_maximum()
        self.notes += [f"Warning: {reason}" for reason in reasons]
        # The bound falls when a part is left out, and that is no divergence.
        first = max((self.totals.get("left_out_at", {}).get(r, kept) for r in reasons), default=0)
        since = {step: v for step, v in history.items() if first <= step <= kept}
        trained = stacked(since, "bound/train")[:, 0]
        if diverged := has_blown_up(trained, final[f"log_likelihood/{split}"]):
            self.notes.append(
                "Training diverged, and ended far below its best. Lower optimiser.rate."
            )
        final |= self._check_slack(scored, progress)
        if kept == self.config.steps and not diverged:
            self._check_convergence()
        return final | {"diverged": float(diverged)}

    def export(self, history: History, folder: Path, progress: ReportProgress) -> None:
        problem, dataset, extras = self.problem, self.dataset, self.extras
        independent, K = problem.kind.independent, self.evaluation_K
        with extras.file(folder / CURVES_PLOT) as path:
            late = {step: v for step, v in history.items() if step >= max(history) // 50}
            bounds = [name for name in metric_names(late) if name.startswith("bound/")]
            plot_curves(late, bounds, path, "nats per row", log=False)
        with self.evaluating():
            set_random_state(self._draws_left[0], self.device)
            shape = dataset.image_shape
            if independent and shape and hasattr(problem.model, "expected_observation"):
                x = self._rows(self._split_or_train("test"), 32)
                write_images(problem, x, shape, folder, extras)
            if independent and dataset.table:
                report = partial(progress, "exporting the table's rows")
                write_tables(problem, dataset.table, dataset.summary, K, folder, extras, report)
            set_random_state(self._draws_left[1], self.device)
            if hasattr(problem.model, "tables"):
                with extras.optional("model.tables"):  # all the rows may not fit on the device
                    write_own_tables(problem, self._rows("train"), folder, extras)
            if hasattr(problem.model, "figures"):
                with extras.optional("model.figures"):
                    x = self._rows(self._split_or_train("validation"), MONITORED_ROWS)
                    write_figures(problem, x, folder, extras)

    @property
    def evaluation_K(self) -> int:
        return self.config.evaluation_K or EVALUATION_K

    @property
    def scored_splits(self) -> list[str]:
        splits = ("validation", self._split_or_train("test"))
        return [split for split in splits if split in self.dataset.splits]

    def _split_or_train(self, split: str) -> str:
        return split if split in self.dataset.splits else "train"

    def _score(self, split: str, progress: ReportProgress) -> tuple[Rows, Tensor]:
        """The split's rows, and each one's bound."""
        x, report = self._rows(split), partial(progress, f"scoring the {split} rows")
        rows = log_likelihoods(self.problem, x, self.evaluation_K, report)
        if undefined := int((~(rows < math.inf)).sum()):
            raise FloatingPointError(
                f"The final log-likelihood is NaN or +inf in {undefined:,} of {len(rows):,} "
                f"{split} rows. Lower optimiser.rate, or check log_joint on those rows."
            )
        return x, rows

    def _check_slack(
        self, scored: dict[str, tuple[Rows, Tensor]], progress: ReportProgress
    ) -> dict[str, float]:
        """Score a few rows tightly, to see how far the bound may be below the log-likelihood."""
        split, rows = self.scored_splits[0], sum(len(bounds) for _, bounds in scored.values())
        report = partial(progress, "checking the bound's slack")
        with self.extras.optional("checked_slack"), self.evaluating():
            mean, se = checked_slack(self.problem, *scored[split], self.evaluation_K, rows, report)
            if mean > max(LARGE_SLACK, 2 * se):
                self.notes.append(
                    f"log_likelihood/{split} is about {mean:.1f} nats below a tighter score. "
                    "Compare runs with `aisle-score tight`."
                )
            return {"checked_slack": mean, "checked_slack_se": se}
        return {}

    def _check_convergence(self) -> None:
        if "halfway" not in self.totals:  # an older release's checkpoint lacks it
            return
        with self.extras.optional("the check of convergence"):
            if is_improving(self.problem, self.totals["halfway"], self.config.seed):
                self.notes.append(
                    "The fit has not converged: it was still improving at its last step. Raise "
                    "steps, or go on with start_from=RUN_ID."
                )

    def _held_out_metrics(self, split: str, limit: int | None = None) -> dict[str, float]:
        if not (hasattr(self.problem.model, "held_out_metrics") and split in self.dataset.splits):
            return {}
        return self._own_metrics("held_out_metrics", self._rows(split, limit), f"/{split}")

    def _own_metrics(self, method: str, x: Rows, suffix: str = "") -> dict[str, float]:
        """What one of the model's methods measures, with `model/` before any name of aisle's."""
        model, values = self.problem.model, {}
        if hasattr(model, method):
            for stem, value in self.extras.call(model, method, self.problem.proposal, x).items():
                name = f"{stem}{suffix}"
                taken = name in INDEX or _OWN_METRICS.fullmatch(name)
                with self.extras.optional(f"the metric {name}", getattr(model, method)):
                    values[f"model/{name}" if taken else name] = float(value)
        return values

    def _rows(self, split: str, limit: int | None = None) -> Rows:
        """At most `limit` rows, spread over the split in case it is sorted."""
        rows = self.dataset.splits[split]
        stride = math.ceil(count(rows) / limit) if limit else 1
        return self.problem.prepare(self.placed(take(rows, slice(None, None, stride))))

    def placed(self, rows: Rows) -> Rows:
        return placed(rows, self.device, parameter_dtype(self.config.dtype))

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Turn off training mode and gradients, and draw from the evaluation's own stream."""
        stream = separate_stream(torch_seed(self.config.seed, Stream.EVALUATION), self.device)
        with torch.no_grad(), stream, valid_draws(), self.problem.in_eval_mode():
            yield


def _ends_in_nan(history: History) -> bool:
    return bool(history[max(history)]["bound/train"].isnan())


def _equal_once_loaded(ours: Any, theirs: Any) -> bool:
    both_tensors = isinstance(ours, Tensor) and isinstance(theirs, Tensor)
    return bool(digest(ours) == digest(theirs.to(ours.dtype) if both_tensors else theirs))


def _check_patience(config: Config, dataset: Dataset) -> None:
    if config.patience and "validation" not in dataset.splits:
        raise InputError(
            "patience needs validation rows. Hold some out, as data.validation=0.1 does in a table."
        )
