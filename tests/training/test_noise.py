import numpy as np
import pytest
from gaussian_problems import fused_noise
from scipy import stats

from aisle.streams import Stream
from aisle.training.engines.fused.noise import WARM_UP_ROUNDS, replicate_keys


@pytest.fixture(scope="module")
def noise():
    """20 million draws, with axes (step, particle, observation, replicate, dimension)."""
    return np.stack([fused_noise(50, 25, 64, 10, step).float().numpy() for step in range(25)])


def test_it_is_box_muller_on_sfc32():
    a, b, c = (int(word) for word in replicate_keys(0, Stream.PARTICLES, 3)[2])
    c, words = c ^ 41, []
    for counter in range(1, WARM_UP_ROUNDS + 20_001):
        words.append((a + b + counter) % 2**32)
        a, b, c = b ^ (b >> 9), 9 * c % 2**32, ((c << 21 | c >> 11) + words[-1]) % 2**32
    first, second = np.array(words[WARM_UP_ROUNDS:], np.uint32).reshape(-1, 2).T
    radius = np.sqrt(-2 * np.log(((first >> 1) + 0.5) / 2**31)) * np.where(second & 1, -1, 1)
    angle = second.view(np.int32) * np.pi / 2**32
    expected = np.stack([radius * np.cos(angle), radius * np.sin(angle)], 1).ravel()
    np.testing.assert_allclose(fused_noise(20_000, 1, 3, 1, 41)[:, 0, 2, 0], expected, atol=2e-5)


def test_distribution(noise):
    edges = stats.norm.ppf(np.linspace(0, 1, 1001))
    assert stats.chisquare(np.histogram(noise, edges)[0]).pvalue > 1e-3


@pytest.mark.parametrize(
    ("power", "mean", "variance"), [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]
)
def test_moments(noise, power, mean, variance):
    assert abs((noise**power).mean(dtype=float) - mean) < 4 * np.sqrt(variance / noise.size)


@pytest.mark.parametrize("threshold", [3, 4, 4.5])
@pytest.mark.parametrize("side", [-1, 1])
def test_tails(noise, side, threshold):
    beyond = int((side * noise > threshold).sum())
    assert stats.binomtest(beyond, noise.size, stats.norm.sf(threshold)).pvalue > 1e-3


@pytest.mark.parametrize("lag", [1, 2])
@pytest.mark.parametrize("axis", range(5))
def test_neighbours_along_every_axis_are_independent(noise, axis, lag):
    octile = np.searchsorted(stats.norm.ppf(np.arange(1, 8) / 8), noise[:8]).astype(np.uint8)
    along = np.moveaxis(octile, axis, 0)
    # Disjoint pairs, so that the 8 × 8 counts are multinomial.
    starts = np.array([i for i in range(len(along) - lag) if i // lag % 2 == 0])
    counts = np.bincount((8 * along[starts] + along[starts + lag]).ravel())
    assert stats.chisquare(counts).pvalue > 1e-4


def test_the_first_draw_of_successive_steps_is_independent():
    first = np.stack([fused_noise(1, 1, 256, 1, step).ravel() for step in range(1024)])
    assert stats.kstest(first.ravel(), "norm").pvalue > 1e-3
    for lag in (1, 2, 256, 512):
        product = first[lag:] * first[:-lag]
        assert abs(product.mean()) < 4 / np.sqrt(product.size)


def test_seeds_and_streams_are_uncorrelated():
    base = fused_noise(50, 25, 16, 10, 0)
    for other in ({"seed": 1}, {"stream": Stream.EVALUATION}):
        assert (
            base * fused_noise(50, 25, 16, 10, 0, **other)
        ).mean().abs() < 4 / base.numel() ** 0.5
