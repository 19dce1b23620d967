"""A count that would fill the memory or never end is refused before any work."""

import pytest
import torch
from torch.distributions import Normal

import aisle
from aisle.experiment.scoring.options import Options

BILLION = 10**9
Q = Normal(torch.zeros(2), 1.0)


def filtered(length=3, K=4):
    def transition(t, z):
        return Normal(torch.zeros(100) if z is None else z, 1.0)

    return aisle.estimate_sequence(transition, lambda t, z: -(z**2), None, length=length, K=K)


CALLS = {
    "K": lambda: aisle.anneal(Q.log_prob, Q, K=BILLION),
    "steps": lambda: aisle.anneal(Q.log_prob, Q, steps=BILLION),
    "leapfrogs": lambda: aisle.anneal(Q.log_prob, Q, leapfrogs=BILLION),
    "steps of a bracket": lambda: aisle.evidence_bracket(Q.log_prob, Q, Q.mean, steps=BILLION),
    "K of posterior": lambda: aisle.posterior(Q.log_prob, Q, K=BILLION),
    "K of log_evidence": lambda: aisle.log_evidence(Q.log_prob, Q, K=BILLION),
    "count": lambda: aisle.posterior(Q.log_prob, Q, K=4).resample(BILLION),
    "draws of infer": lambda: aisle.infer(lambda z: Q.log_prob(z["z"]), {"z": Q}, draws=BILLION),
    "length": lambda: filtered(length=BILLION),
    "draws": lambda: filtered().smooth(BILLION),
    "draws of a large batch": lambda: filtered().smooth(10**8),
    "steps of a forecast": lambda: filtered().forecast(BILLION),
    "steps of many particles": lambda: filtered(K=200).forecast(10**6),
}


@pytest.mark.parametrize("case", CALLS)
def test_the_library_refuses_an_absurd_count(case):
    with pytest.raises(ValueError, match=rf"at most .* Lower {case.split()[0]}"):
        CALLS[case]()


@pytest.mark.parametrize(
    "name", ["rows", "chains", "steps", "leapfrogs", "particles", "refit_steps"]
)
def test_aisle_score_refuses_an_absurd_count(name):
    with pytest.raises(ValueError, match=rf"at most .* Lower {name}"):
        Options(**{name: BILLION})
