"""A program written from 8a1d304's docs keeps working. Later releases may only add to these."""

import inspect
import json
import re
from importlib.metadata import entry_points

import pytest
import seeded_calls
import yaml
from workspace import RELEASED

import aisle
import aisle.experiment

NUMBERS = json.loads((RELEASED / "numbers.json").read_text())

SIGNATURES = {
    "estimate": lambda log_joint, q, *, K, estimator="aisle_kl", ess_target=None, exponent=None, regularise="both": 0,  # noqa: E501
    "log_evidence": lambda log_joint, q, *, K, chunk=500: 0,
    "posterior": lambda log_joint, q, *, K: 0,
    "pareto_k": lambda log_weights: 0,
    "probe_gradients": lambda log_joint, make_proposal, module, *, K, estimators, draws=200, seed=0, **options: 0,  # noqa: E501
    "Estimator": lambda name, *, path=None, score=None, path_over_weight=None, min_particles=1: 0,
    "alpha_divergence": lambda order, *, reparametrised=True: 0,
    "f_divergence": lambda f, *, reparametrised=True: 0,
    "Layered": lambda *layers, **named_layers: 0,
    "Posterior.resample": lambda self, count: 0,
    "experiment.load_run": lambda run_id, *, tracking_uri=None: 0,
}  # fmt: skip
CLASSES = ["Estimate", "Estimator", "GradientStatistics", "Layered", "Posterior", "Weights"]

GROUPS = {
    "model": "gaussian_diagonal gaussian_correlated vae vae_two_layer sigmoid_belief_net mixture "
    "factor",
    "proposal": "affine affine_fixed affine_full encoder two_layer_encoder binary_encoder "
    "component_encoder experts",
    "estimator": f"{' '.join(seeded_calls.NAMES)} aisle_alpha aisle_alpha_norep aisle_f "
    "aisle_f_norep",
    "optimiser": "adam sga",
    "weights": "standard regularised regularised_proposal fixed_exponent",
    "data": "synthetic mnist fashion_mnist table",
    "variant": "baseline single_observation constant_rate fixed_variance",
    "experiment": "quick paper sensitivity snr mnist mnist_estimators mnist_two_layer burda "
    "belief_net mixture table",
}
IMAGE_KEYS = "data.folder data.binarisation data.validation_rows data.test_rows"
KEYS = {
    "": "K D N steps replicates batch_size evaluation_K seed device threads engine dtype task "
    "force model.learn model.variance model.correlation estimator.name optimiser.name "
    "optimiser.schedule optimiser.rate optimiser.betas optimiser.eps optimiser.theta.schedule "
    "optimiser.theta.rate optimiser.theta.betas optimiser.theta.eps weights.ess_target "
    "weights.exponent weights.regularise tracking.experiment tracking.checkpoint_seconds "
    "tracking.patience_seconds",
    "model=factor estimator=aisle_alpha": "data.path data.validation data.test data.exclude "
    "data.header data.separator data.decimal data.encoding estimator.order",
    "model=vae": f"model.hidden model.output proposal.hidden {IMAGE_KEYS}",
    "model=vae_two_layer data=fashion_mnist": f"model.lower model.hidden model.output {IMAGE_KEYS}",
    "model=sigmoid_belief_net": "model.layers model.output",
    "model=mixture estimator=aisle_f": "model.components estimator.f._target_",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_signature_has_gained_only_optional_arguments(name):
    function = aisle
    for part in name.split("."):
        function = getattr(function, part)
    now = dict(inspect.signature(function).parameters)
    order = list(now)
    for position, old in enumerate(inspect.signature(SIGNATURES[name]).parameters.values()):
        new = now.pop(old.name)
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD)
        assert old.default in (old.empty, new.default)
        assert old.kind != old.POSITIONAL_OR_KEYWORD or order[position] == old.name
    assert all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in now.values())


def test_the_exported_names():
    assert {*CLASSES, *(name for name in SIGNATURES if "." not in name)} <= set(aisle.__all__)
    assert all(inspect.isclass(getattr(aisle, name)) for name in CLASSES)
    assert aisle.experiment.LoadedRun._fields == ("model", "proposal", "config")


@pytest.mark.parametrize("name", NUMBERS)
def test_seeded_numbers(name):
    expected = {key: pytest.approx(v, rel=1e-7, abs=1e-10) for key, v in NUMBERS[name].items()}
    assert seeded_calls.numbers(name) == expected


def test_the_groups_keep_their_options(workspace):
    text = workspace.train("--help")
    for group, options in GROUPS.items():
        listed = re.search(rf"^{group}: (.+)", text, re.MULTILINE)[1].split(", ")
        assert set(options.split()) <= set(listed)


@pytest.mark.parametrize("choices", KEYS)
def test_the_config_keeps_its_keys(workspace, choices):
    config = yaml.safe_load(workspace.train(f"--cfg job {choices}"))
    for key in KEYS[choices].split():
        section = config
        for part in key.split("."):
            assert part in section, key
            section = section[part]


@pytest.mark.parametrize(
    ("command", "flags"),
    [("aisle-report", ["--experiment", "--out", "--ui"]), ("aisle-ui", ["--port"])],
)
def test_the_commands_keep_their_flags(command, flags, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [command, "--help"])
    with pytest.raises(SystemExit):
        entry_points(group="console_scripts")[command].load()()
    assert set(flags) <= set(re.findall(r"--\w+", capsys.readouterr().out))


def test_train_keeps_its_flags_and_its_status_for_bad_input(workspace, released):
    assert "counts.Counts" in workspace.train("--config-dir conf --cfg job model=counts")
    workspace.train("K=0", code=2)
