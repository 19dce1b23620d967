"""The pixels that reach a model, under each binarisation."""

import struct
from pathlib import Path

import numpy as np
import pytest
import torch
from spy import watch

DARK, LIGHT = 77, 179  # 0.3 and 0.7: rounding them is far from drawing them


def write_grey_images():
    """The first half of each file is dark, and the second half light."""
    for name in ("train", "t10k"):
        pixels = np.repeat(np.uint8([DARK, LIGHT]), 20 * 100).tobytes()
        Path(f"{name}-images-idx3-ubyte").write_bytes(struct.pack(">4I", 2051, 40, 10, 10) + pixels)


def pixels_shown(workspace, overrides):
    """The two training batches, the validation images at each logged step, and the test images."""
    write_grey_images()
    data = "data=mnist data.folder=. data.validation_rows=15 data.test_rows=10"
    _, calls = watch(workspace, f"{data} steps=2 evaluation_K=7 {overrides}")
    test, _ = [call.x for call in calls if call.K == 7]
    validation = [call.x for call in calls if len(call.x) == 15]
    return [call.x for call in calls if call.training], validation, test


def assert_drawn(x, grey):
    assert x.unique().tolist() == [0, 1]
    assert x.mean().item() == pytest.approx(grey / 255, abs=4 * (0.21 / x.numel()) ** 0.5)


@pytest.mark.parametrize(("how", "agreement"), [("dynamic", 0.3**2 + 0.7**2), ("static", 1)])
@pytest.mark.slow_after(1)
def test_pixels_are_drawn_and_held_out_ones_only_once(workspace, how, agreement):
    (first, second), validation, test = pixels_shown(workspace, f"data.binarisation={how}")
    assert_drawn(first[:20], DARK)
    assert_drawn(first[20:], LIGHT)
    assert (first == second).double().mean().item() == pytest.approx(agreement, abs=0.04)
    assert_drawn(validation[0], LIGHT)
    assert_drawn(test, DARK)
    assert not torch.equal(test, first[:10])

    _, reseeded, same_test = pixels_shown(workspace, f"data.binarisation={how} seed=1")
    assert all(torch.equal(x, validation[0]) for x in validation + reseeded)
    assert torch.equal(same_test, test)


@pytest.mark.parametrize(
    ("how", "dark", "light"), [("threshold", 0, 1), ("none", DARK / 255, LIGHT / 255)]
)
def test_pixels_that_are_not_drawn(workspace, how, dark, light):
    (first, _), validation, test = pixels_shown(workspace, f"data.binarisation={how}")
    for x, value in ((first[:20], dark), (first[20:], light), (validation[0], light), (test, dark)):
        assert x.unique().tolist() == pytest.approx([value])
