import pytest

from aisle.training.schedules import SCHEDULES, StepSize


def test_burdas_schedule_has_three_to_the_i_epochs_at_each_rate():
    factors = StepSize(1.0, "burda").rates(range(2 * 3280), 2 * 3280)
    expected = [10 ** (-i / 7) for i in range(8) for _ in range(2 * 3**i)]
    assert factors.tolist() == pytest.approx(expected)
    assert all(StepSize(2.0, name).rates(range(1), 9999) == [2] for name in SCHEDULES)
