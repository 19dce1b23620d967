"""How an error in a user's code is told."""

import pytest
import torch

from aisle.errors import InputError, describe_error


def test_a_fault_is_short_and_names_the_users_line():
    with pytest.raises(ValueError) as caught:
        torch.distributions.Normal(torch.nn.Parameter(torch.full((30, 30), torch.nan)), 1, True)
    text = describe_error(caught.value)
    assert text.endswith(f"found invalid values (at test_errors.py:{caught.tb.tb_lineno})")
    for kind, whole in ((RuntimeError, False), (InputError, True)):
        with pytest.raises(kind) as caught:
            raise kind("cause\n" * 200 + "cure")
        assert ("cure" in describe_error(caught.value)) == whole
