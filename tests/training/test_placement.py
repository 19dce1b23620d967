"""What `engine=auto` and `device=auto` come to."""

import pytest

from aisle.errors import InputError
from aisle.models.gaussian import Gaussian
from aisle.models.linear_gaussian import LinearGaussian
from aisle.models.volatility import Volatility
from aisle.training.engines.choice import Obstacle, place

BARRED = Obstacle("it knows only the Gaussian models")
RULE = Obstacle("a GPU knows only the nine", gpu_only=True, is_surprising=True)
COUPLED = Obstacle("mine mixes observations", is_surprising=True)


@pytest.mark.parametrize(
    ("asked", "model", "obstacle", "gpu", "expected", "named"),
    [
        ("auto auto", Gaussian, None, True, "fused cpu", None),
        ("auto auto", Gaussian, BARRED, True, "autograd cuda", None),
        ("auto auto", Gaussian, BARRED, False, "autograd cpu", None),
        ("auto cuda:1", Gaussian, None, True, "autograd cuda:1", "engine=fused"),
        ("auto cuda", Gaussian, BARRED, True, "autograd cuda", None),
        ("autograd cuda", Gaussian, None, True, "autograd cuda", None),
        ("fused cuda", Gaussian, None, True, "fused cuda", None),
        ("auto auto", Gaussian, RULE, True, "fused cpu", "beyond the paper's nine"),
        ("fused cpu", Gaussian, RULE, True, "fused cpu", None),
        ("auto cuda", Gaussian, RULE, True, "autograd cuda", RULE.reason),
        ("auto auto", Gaussian, COUPLED, False, "autograd cpu", COUPLED.reason),
        ("autograd auto", Gaussian, COUPLED, False, "autograd cpu", None),
        ("auto auto", Volatility, BARRED, True, "autograd cpu", "device=cuda"),
        ("auto auto", LinearGaussian, BARRED, True, "autograd cpu", "device=cuda"),
        ("auto auto", Volatility, BARRED, False, "autograd cpu", None),
        ("auto cuda", Volatility, BARRED, True, "autograd cuda", None),
    ],
)
def test_a_cell_is_placed_and_told_of_a_faster_place(asked, model, obstacle, gpu, expected, named):
    engine, device, advice = place(*asked.split(), model, obstacle, gpu)
    assert f"{engine} {device}" == expected
    assert named in str(advice) if named else advice is None


def test_the_fused_engine_is_refused_with_its_obstacle():
    with pytest.raises(InputError, match=BARRED.reason):
        place("fused", "auto", Volatility, BARRED, False)
