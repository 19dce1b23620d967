"""The one definition of a gradient's signal-to-noise ratio and bias, on normal draws."""

import pytest
import torch
from torch import nn
from torch.distributions import Independent, Normal

import aisle
from aisle.inference.diagnostics.signal_to_noise import LONGEST, Sample, with_errors


def sampled(mean, draws, sd=1.0):
    sample = Sample(len(mean))
    for _ in range(draws):
        sample.add(mean + sd * torch.randn_like(mean))
    return sample.left_out()


def test_the_noise_of_both_samples_is_taken_out_of_the_bias():
    torch.manual_seed(0)
    truth = torch.full((10_000,), 0.5)
    reference = sampled(truth, 16, sd=2.0)  # its mean's noise is as large as its signal
    for factor in (1.0, 1.5):
        squared = sampled(factor * truth, 20).squared_bias(reference).mean().item()
        assert squared == pytest.approx((factor - 1) ** 2, abs=0.05)


def test_a_reference_with_no_signal_gives_no_bias():
    torch.manual_seed(0)
    nothing = sampled(torch.zeros(3), 16, sd=0.0)
    assert sampled(torch.ones(3), 16).squared_bias(nothing).isnan().all()


def test_the_standard_error_matches_the_spread():
    torch.manual_seed(0)
    ratios = [sampled(torch.ones(4), 37).squared_snr() for _ in range(200)]
    found = torch.tensor([list(with_errors({"snr_squared": r}).values()) for r in ratios])
    assert found[:, 0].mean() == pytest.approx(1, abs=0.03)
    assert found[:, 1].mean() == pytest.approx(found[:, 0].std().item(), rel=0.2)


def test_a_long_gradient_keeps_its_ratio_in_little_memory():
    torch.manual_seed(0)
    found = sampled(torch.full((5 * LONGEST + 3,), 0.5), 16)
    assert found.mean.shape[1] == LONGEST
    assert found.squared_snr().mean().sqrt() == pytest.approx(0.5, rel=0.02)
    assert found.variance.mean() == pytest.approx(5 * LONGEST, rel=0.02)


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_the_probe_has_no_floor(shift):
    module = nn.ParameterDict({"mean": torch.full((2000,), shift)})
    (found,) = aisle.probe_gradients(
        lambda z: -z.square().sum(-1) / 2,  # the gradient is the mean plus standard normal noise
        lambda: Independent(Normal(module["mean"], 1.0), 1),
        module,
        K=[1],
        estimators=["iwae"],
        draws=50,
    )
    assert found.snr.mean() > 0.1  # the floor of each coordinate's own ratio
    assert abs(found.overall_snr - shift) < min(0.04, 3 * found.overall_snr_se)
