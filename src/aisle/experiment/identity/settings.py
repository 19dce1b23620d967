"""The first stage: check a config and turn it into params, without building a model."""

from dataclasses import asdict, replace

from aisle.experiment import legacy
from aisle.experiment.config import components
from aisle.experiment.config.fingerprints import (
    read_code,
)
from aisle.experiment.config.params import flatten
from aisle.experiment.config.scheduled import Schedules, within_budget
from aisle.experiment.config.schema import CODE_GROUPS, Config, WeightSettings
from aisle.experiment.config.validation import check_choice
from aisle.experiment.identity.cell import Cell, data_digests
from aisle.experiment.identity.key import NUMBERS_VERSION
from aisle.experiment.tasks import TASKS
from aisle.inference.estimators.base import ImpossiblePairing, check_particles, has
from aisle.training.engines.choice import place, why_not_fused
from aisle.training.engines.rule_probe import refuse_state
from aisle.training.kinds import DENSITIES, has_parts, is_outdated, kind_of
from aisle.training.protocols import has_method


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
    sampler = components.build_sampler(config.sampler)
    is_module = components.is_method(config.estimator)
    if is_module:
        _check_method(config)
    if sampler is not None and not kind_of(model).independent:
        raise ImpossiblePairing(
            "A particle filter and a hierarchy make their own particles. Use sampler=independent."
        )
    config = TASKS[config.task].settle(within_budget(config))
    (schedules := Schedules(config)).check()
    for now in schedules.sample():
        refuse_state(now.estimator, now.K)
    if not kind_of(model).independent:  # its scores use the estimator too
        check_particles(estimator, config.K)
    kind_of(model).check_estimator(estimator)
    if sleep and not (kind_of(model).independent and has_method(model, "sample_joint")):
        raise ImpossiblePairing("The sleep phase needs a model with a method sample_joint(count).")
    if sleep and is_outdated(model, "sample_joint", DENSITIES):
        raise ImpossiblePairing(
            f"{model.__name__} changes its parent's density but inherits sample_joint, so the "
            "sleep phase would learn from another model. Override sample_joint too."
        )
    if needs_parts(config) and not has_parts(model):
        raise ImpossiblePairing(
            "beta and iwae_gdreg need a model with the methods prior(x) and log_likelihood(z, x), "
            "such as model=vae."
        )
    learn = bool(config.model.get("learn"))
    found = (
        why_not_fused(model, learn, proposal, now.estimator, optimiser, now.K, sampler, is_module)
        for now in schedules.sample()
    )
    obstacle = min(filter(None, found), key=lambda obstacle: obstacle.gpu_only, default=None)
    engine, device, advice = place(config.engine, config.device, model, obstacle, gpu)
    config = replace(config, engine=engine, device=device)
    if engine == "fused" or config.task == "snr":  # neither takes a step on autograd
        config = replace(config, compile=None)

    data, lines = data_digests(config)
    settings = asdict(config)
    # These decide no number, and a param could never change.
    del settings["tracking"]["tags"], settings["check_gradients"]
    params = flatten(settings) | choices
    params |= {"device": config.device.partition(":")[0], "numbers_version": str(NUMBERS_VERSION)}
    params |= legacy.revisions_of_estimator(estimator, engine)
    params |= legacy.revisions_of_schedules(schedules)
    null_by_default = frozenset(
        f"{group}.{name}"
        for group in CODE_GROUPS
        for name, default in components.defaults_of(group, getattr(config, group)).items()
        if (default is None or default is components.REQUIRED)
        and getattr(config, group).get(name) != "None"
    )
    digests = {f"{group}.source_digest": own.text_digest for group, own in code.items()}
    return Cell(config, params | digests | data, code, lines, null_by_default, advice)


def _check_method(config: Config) -> None:
    """Refuse the settings that never reach a module's own loss."""
    given = {
        "sampler": config.sampler,
        "weights": config.weights != WeightSettings(),
        "beta": config.beta is not None,
        **{f"schedules.{name}": name != "K" for name in config.schedules},
    }
    for key in filter(given.get, given):
        raise ImpossiblePairing(
            f"A module makes its own loss, so {key} would be ignored. Leave it out, and make that "
            "choice in the module's forward."
        )


def needs_parts(config: Config) -> bool:
    """Whether training takes the model's prior and likelihood apart."""
    has_beta = config.beta is not None or "beta" in config.schedules
    return has_beta or has(components.build_estimator(config.estimator)[0], "redraws_prior")
