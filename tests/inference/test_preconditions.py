"""What would give a wrong gradient in silence is an error, or a documented limit."""

import subprocess
import sys

import pytest
import torch
from torch import distributions as d

import aisle


def log_joint(z):
    return -(z**2).sum(-1)


def proposal():
    return d.Independent(d.Normal(torch.zeros(4, 2, requires_grad=True), 1.0), 1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"K": 0}, ValueError, "at least 1"),
        ({"K": 2.5}, TypeError, "whole number"),
        ({"estimator": "dreg"}, ValueError, "iwae_dreg, rws"),
        ({"estimator": 3}, TypeError, "name"),
        ({"estimator": "vimco", "K": 1}, ValueError, "at least 2"),
        ({"ess_target": 2}, ValueError, r"\(0, 1\]"),
        ({"ess_target": float("nan")}, ValueError, r"\(0, 1\]"),
        ({"exponent": -1}, ValueError, r"\[0, 1\]"),
        ({"exponent": 0.5, "ess_target": 0.5}, ValueError, "not both"),
        ({"regularise": "model"}, ValueError, "'proposal'"),
        ({"estimator": aisle.Estimator("flat", score=lambda w: w.log[0])}, ValueError, "shape"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        aisle.estimate(log_joint, proposal(), **{"K": 3, **options})


@pytest.mark.parametrize("call", [aisle.estimate, aisle.log_evidence, aisle.posterior])
@pytest.mark.parametrize(
    ("wrong", "shape"),
    [
        (lambda z: z.sum((1, 2)), r"\(3,\)"),
        (lambda z: z, r"\(3, 4, 2\)"),
        (lambda z: z.sum((1, 2))[:, None], r"\(3, 1\)"),
    ],
)
def test_a_wrong_shape_shows_both_shapes(call, wrong, shape):
    with pytest.raises(ValueError, match=rf"{shape}.*\(3, 4\)"):
        call(wrong, proposal(), K=3)


def test_layers_are_not_broadcast():
    q = aisle.Layered(
        d.Normal(torch.zeros(3, 3), 1.0), lambda z: d.Independent(d.Normal(z[0], 1), 1)
    )
    with pytest.raises(ValueError, match="Independent"):
        aisle.estimate(lambda z: z[0].sum(-1), q, K=3)


@pytest.mark.parametrize(
    "make",
    [
        lambda logits: d.Bernoulli(logits=logits),
        lambda logits: d.OneHotCategoricalStraightThrough(logits=logits),
        lambda logits: d.Independent(d.OneHotCategoricalStraightThrough(logits=logits), 1),
        lambda logits: aisle.Layered(d.Normal(logits, 1.0), lambda z: d.Bernoulli(logits=z[0])),
    ],
)
def test_a_path_estimator_on_discrete_latents_names_those_that_work(make):
    with pytest.raises(ValueError, match="rws, aisle_kl_norep, aisle_chi2_norep, reinforce, vimco"):
        aisle.estimate(log_joint, make(torch.zeros(4, 2, requires_grad=True)), K=3)


@pytest.mark.parametrize("estimator", ["aisle_kl", "iwae", "rws"])
def test_dropout_inside_a_layered_proposal(estimator):
    q = aisle.Layered(
        proposal(), lambda z: d.Independent(d.Normal(torch.dropout(z[0], 0.1, True), 1), 1)
    )
    with pytest.raises(ValueError, match="dropout"):
        aisle.estimate(lambda z: log_joint(z[1]), q, K=30, estimator=estimator)


def test_a_saturated_cached_tanh():
    base = d.Normal(torch.full((4,), 30.0, requires_grad=True), 1.0)
    q = d.TransformedDistribution(base, d.TanhTransform(cache_size=1), validate_args=False)
    base._validate_args = False
    with pytest.raises(ValueError, match="TanhTransform"):
        aisle.estimate(lambda z: -(z**2), q, K=3)


def test_log_of_zero_gives_nan_and_no_plausible_gradient():
    mean = torch.zeros((), requires_grad=True)
    aisle.estimate(lambda z: (z * (z > 0)).log(), d.Normal(mean, 1.0), K=20).loss.backward()
    assert mean.grad.isnan()


def test_changing_z_in_place():
    with pytest.raises(ValueError, match="in place"):
        aisle.estimate(lambda z: log_joint(z.relu_()), proposal(), K=3)


def test_a_second_derivative():
    q = proposal()
    with pytest.raises(RuntimeError, match="first derivative"):
        torch.autograd.grad(aisle.estimate(log_joint, q, K=3).loss, q.mean, create_graph=True)


def test_import_is_light():
    heavy = "{'hydra', 'mlflow', 'numba', 'matplotlib'}"
    code = f"import sys, aisle; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
