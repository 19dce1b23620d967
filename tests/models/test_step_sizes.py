"""The rate that each step really takes, read off a parameter whose gradient is always 1."""

import numpy as np
import pytest
from spy import watch

STEP = np.arange(30)
COSINE = np.cos(np.pi * STEP / 60) ** 2


@pytest.mark.parametrize(
    ("overrides", "rates"),
    [
        ("optimiser.schedule=cosine optimiser.rate=0.2", 0.2 * COSINE),
        ("optimiser.schedule=inverse_sqrt optimiser.rate=null", (STEP + 1) ** -0.5),
        ("optimiser.schedule=constant optimiser.rate=null", np.full(30, 0.001)),
        ("optimiser.schedule=constant optimiser.rate=0.2 optimiser.eps=3", np.full(30, 0.05)),
        ("optimiser=sga optimiser.rate=0.2 optimiser.eps=3", 0.2 * COSINE),
        (
            "optimiser.theta.schedule=inverse_sqrt optimiser.theta.rate=0.4 optimiser.theta.eps=1",
            0.2 * (STEP + 1) ** -0.5,
        ),
    ],
    ids=["cosine", "inverse_sqrt", "constant", "eps", "sga", "theta"],
)
@pytest.mark.slow_after(3)
def test_a_parameter_moves_by_the_sum_of_the_rates(workspace, overrides, rates):
    run, _ = watch(workspace, f"data=synthetic N=4 steps=30 evaluation_K=2 {overrides}")
    curves = workspace.curves(run)
    travelled = np.concatenate([[0], rates.cumsum()])
    np.testing.assert_allclose(curves["drift"], travelled[curves["step"]], rtol=1e-6)
    assert workspace.parameters(run)["model"]["drift"].item() == pytest.approx(travelled[-1])
