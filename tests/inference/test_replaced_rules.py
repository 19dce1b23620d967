"""A built-in estimator with a replaced rule is a user's own, and a renamed one is still itself."""

from dataclasses import replace

import pytest
import torch
from quadrature import Toy
from torch.distributions import Laplace, Normal

import aisle
from aisle import estimators as e
from aisle.inference.estimators.table import find_estimator

NAMES = ["iwae", "iwae_stl", "iwae_dreg", "iwae_gdreg", "rws", "rws_dreg", "aisle_kl"]
NAMES += ["aisle_kl_norep", "aisle_chi2", "aisle_chi2_norep", "exclusive_kl", "elbo"]
NAMES += ["reinforce", "vimco"]
MADE = [e.dreg_alpha(0), e.ovis(), e.tvo([0, 1]), e.grouped("iwae", 2), e.sleep("iwae").wake]
for dreg in (False, True):
    MADE += [e.miwae(2, dreg), e.piwae(2, dreg), e.ciwae(0.3, dreg), e.vr_iwae(0.4, dreg)]
    MADE += [e.jackknife(dreg)]
RULES = ("path", "score", "path_over_weight", "theta")


@pytest.fixture(params=NAMES + MADE, ids=lambda case: getattr(case, "name", case))
def original(request):
    return find_estimator(request.param)


def cubed(w):
    return w.normalised**3


def joint_use(estimator, beta=1.0, K=4):
    toy = Toy()
    joint = aisle.Joint(toy.prior, toy.log_likelihood, beta)
    q = Laplace(toy.m, toy.log_sigma.exp())
    return aisle.estimate(joint, q, K=K, estimator=estimator).loss, toy.leaf


def mixture_use(estimator, labelled=False):
    toy = Toy()
    q = aisle.Stratified(Normal(toy.m, 1.0), Normal(-toy.m, 1.0), labelled=labelled)
    log_joint = (lambda z: toy.log_joint(z[1])) if labelled else toy.log_joint
    return aisle.estimate(log_joint, q, K=4, estimator=estimator).loss, toy.leaf


def nested_use(outer, inner):
    toy = Toy()

    def log_joint(g):
        local = aisle.estimate(lambda z: toy.log_joint(z + g), Normal(g, 1.0), K=4, estimator=inner)
        return toy.prior.log_prob(g) - local.losses

    return aisle.estimate(log_joint, Normal(toy.m, 1.0), K=4, estimator=outer).loss, toy.leaf


USES = [
    joint_use,
    lambda rule: joint_use(rule, beta=0.5),
    lambda rule: joint_use(e.grouped(rule, 2), beta=0.5),
    mixture_use,
    lambda rule: mixture_use(rule, labelled=True),
    lambda rule: nested_use(rule, "iwae_dreg"),
    lambda rule: nested_use("exclusive_kl", rule),
]


def outcomes(estimator):
    """The gradient in each use, or None where it is refused."""
    found = []
    for use in USES:
        torch.manual_seed(0)
        try:
            found.append(torch.autograd.grad(*use(estimator))[0])
        except ValueError:
            found.append(None)
    return found


@pytest.mark.slow_after(16)
@pytest.mark.parametrize("field", RULES)
def test_a_copy_with_a_new_rule_acts_as_one_written_from_scratch(original, field):
    other_form = {"path": {"path_over_weight": None}, "path_over_weight": {"path": None}}
    copy = replace(original, **{field: cubed}, **other_form.get(field, {}))
    rules = {name: getattr(copy, name) for name in RULES}
    found, expected = outcomes(copy), outcomes(aisle.Estimator("own", **rules))
    assert found[0] is not None
    torch.testing.assert_close(found, expected)


@pytest.mark.slow_after(4)
def test_a_new_name_or_least_K_changes_nothing_else(original):
    copy = replace(original, name="mine", min_particles=2)
    torch.testing.assert_close(outcomes(copy), outcomes(original))


@pytest.mark.parametrize(
    ("copy", "is_grouped"),
    [
        (replace(e.miwae(2), theta=None), True),
        (replace(e.miwae(2), score=cubed), True),
        (replace(e.miwae(2), theta=None, score=cubed), False),
        (replace(e.miwae(2, dreg=True), theta=None, score=cubed), True),
        (replace(e.grouped(e.vr_iwae(0.4, dreg=True), 2), path=cubed), False),
        (replace(e.grouped(e.miwae(2, dreg=True), 2), path=cubed), True),
    ],
)
def test_K_must_suit_the_groups_while_a_grouped_rule_is_left(copy, is_grouped):
    if is_grouped:
        with pytest.raises(ValueError, match="multiple of its 2 groups"):
            joint_use(copy, K=5)
    else:
        assert joint_use(copy, K=5)[0].isfinite()


def test_a_sleep_phase_cannot_take_a_share_that_its_wake_phase_lacks():
    with pytest.raises(ValueError, match=r"Call sleep\(\)"):
        replace(e.sleep(share=0.5), share=0.9)
