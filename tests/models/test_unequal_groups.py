"""A grouped table with one large group costs what its rows cost, and gives the same numbers."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from aisle.data.rows import Packed, count, pieces, take
from aisle.data.tables.groups import load_groups
from aisle.data.tables.padding import laid_out
from aisle.experiment import load_run
from aisle.models.random_intercept import RandomIntercept, TwoLevelIntercept
from aisle.proposals.intercepts import InterceptProposal, TwoLevelProposal

TABLE = "data.path=skewed.csv data.group=g data.outcome=y"
SHORT = "steps=3 K=2 evaluation_K=4"
OWN_MODEL = """
from aisle.models.random_intercept import RandomIntercept

class Mine(RandomIntercept):
    def log_joint(self, z, x):
        outcomes, design = x
        assert design.shape[1:] == (outcomes.shape[1], 1)
        return super().log_joint(z, (outcomes, design))
"""


def write_table(small, large):
    """One large group, which comes first, and small ones of 5 rows. Their rows are interleaved."""
    g = np.repeat(np.arange(small + 1), [large] + [5] * small)
    i = np.arange(len(g))
    table = pd.DataFrame({"g": g, "t": i * 7 % 11, "y": (i * 7 % 11 + i % 7 + g % 9 > 13) * 1})
    table.iloc[np.argsort(i % 13, kind="stable")].to_csv("skewed.csv", index=False)
    return table


def log_likelihood(table, intercept, slope, sd):
    """By a sum over one fine grid."""
    z = np.linspace(-8, 8, 801) * sd
    logits = (intercept + slope * table.t.values)[:, None] + z
    rows = pd.DataFrame(special.log_expit((2 * table.y.values - 1)[:, None] * logits))
    joint = rows.groupby(table.g).sum().values + stats.norm.logpdf(z, scale=sd)
    return special.logsumexp(joint, 1) + math.log(z[1] - z[0])


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 30), min_size=1, max_size=12), st.integers(1, 5), st.data())
def test_packed_groups_are_taken_and_cut_whole(sizes, size, data):
    values = torch.arange(float(sum(sizes)))
    x, groups = Packed(torch.tensor(sizes), values, values[:, None]), values.split(sizes)
    chosen = data.draw(st.lists(st.integers(0, len(sizes) - 1), min_size=1))
    for index, expected in [
        (torch.tensor(chosen), [groups[i] for i in chosen]),
        (slice(None, None, size), groups[::size]),
    ]:
        taken = take(x, index)
        assert taken.sizes.tolist() == [len(group) for group in expected]
        assert (
            taken.outcomes.tolist() == taken.design[:, 0].tolist() == torch.cat(expected).tolist()
        )
    parts = pieces(x, size)
    assert sum(map(count, parts)) == len(sizes)
    assert torch.equal(torch.cat([part.outcomes for part in parts]), values)
    assert max(len(part.outcomes) for part in parts) <= size * np.mean(sizes) + max(sizes)


def test_the_exact_likelihood_matches_another_quadrature(workspace):
    table = write_table(60, 400)
    data = laid_out(load_groups("skewed.csv", "g", "y"), may_pack=True, one_row=False)
    assert data.train.outcomes.shape == (700,)
    model = RandomIntercept(data.summary).requires_grad_(False)
    model.coefficients.copy_(torch.tensor([-1.0, 0.8]))
    model.log_sd.fill_(math.log(2))
    *found, _ = model.tables(None, data.train)["coefficients"]["value"].tolist()
    expected = log_likelihood(table, *found)[np.argsort(np.arange(61).astype(str))]
    assert model.exact_log_likelihood(data.train).tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("two_levels", [False, True])
def test_packing_changes_neither_the_proposal_nor_the_density(workspace, two_levels):
    write_table(20, 60)
    loaded = load_groups("skewed.csv", "g", "y")
    model = (TwoLevelIntercept if two_levels else RandomIntercept)(loaded.summary)
    proposal = (TwoLevelProposal if two_levels else InterceptProposal)(model).double()
    found = []
    for may_pack in (False, True):
        x = laid_out(loaded, may_pack, two_levels).train
        torch.manual_seed(0)
        if two_levels:
            q, local_q = proposal(x)
            z = local_q(g := q.rsample((3,))).rsample((4,))
            joint = model.log_groups(z, g, x)
        else:
            joint = model.log_joint(z := proposal(x).rsample((4,)), x)
        found.append((z, joint, *torch.autograd.grad(joint.sum(), list(proposal.parameters()))))
    torch.testing.assert_close(*found)


@pytest.mark.slow
def test_keys_and_users_still_see_the_padded_groups(workspace):
    write_table(20, 60)
    Path("mine.py").write_text(OWN_MODEL)
    command = f"experiment=random_intercept {TABLE} {SHORT} batch_size=8 data.test=0.2"
    workspace.train(command)
    workspace.train(f"{command} model._target_=mine.Mine")
    packed, own = workspace.runs()
    # Stored runs know this table by the digest of its padded groups.
    assert packed.params["data.digest"] == own.params["data.digest"] == "1c0459e516bd6a26"
    torch.testing.assert_close(workspace.parameters(packed), workspace.parameters(own))
    outcomes, design = load_run(packed.id).data.test
    assert (outcomes.shape, design.shape) == ((4, 60), (4, 60, 1))


@pytest.mark.slow
def test_a_table_too_large_to_pad_is_fitted(workspace):
    table = write_table(2000, 2600)
    workspace.train(f"model=random_intercept {TABLE} steps=10 K=8 evaluation_K=100")
    fit = pd.read_csv(workspace.artifact(workspace.runs()[0], "coefficients.csv"))["value"]
    expected = log_likelihood(table, *fit[:3])
    assert fit[3] == pytest.approx(expected.sum(), abs=1e-3)
    score = workspace.runs()[0].metrics["log_likelihood/train"]
    assert score == pytest.approx(expected.mean(), abs=0.01)
    Path("mine.py").write_text(OWN_MODEL)
    own = f"model=random_intercept {TABLE} model._target_=mine.Mine"
    assert "Use a built-in model" in workspace.train(own, code=2)
