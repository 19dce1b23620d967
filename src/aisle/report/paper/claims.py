"""The paper's findings, each written as a comparison of `b_error` between two cells.

A claim says that the `better` cell has the lower error, in every panel of its `scope`. Settings
that a side leaves out come from the panel.
"""

from dataclasses import dataclass, field
from typing import Any

DIAGONAL, CORRELATED = "gaussian_diagonal", "gaussian_correlated"
SCORE_FREE = ("aisle_kl", "aisle_chi2")
NO_REPARAMETRISATION = ("aisle_kl_norep", "aisle_chi2_norep")

# The panels that a claim covers unless its scope narrows them.
EVERYWHERE: dict[str, tuple] = {
    "model": (DIAGONAL, CORRELATED),
    "optimiser": ("sga", "adam"),
    "weights": ("standard",),
    "D": (2, 5, 10),
    "K": (10, 100),  # at K = 1 the pairs coincide, or get no signal
}


@dataclass(frozen=True)
class Claim:
    """One finding, as pairs of a better and a worse cell.

    With `strict` false, the claim is only that the worse does not beat the better by MARGIN.
    """

    label: str
    statement: str
    pairs: list[tuple[dict[str, Any], dict[str, Any]]]
    scope: dict[str, tuple] = field(default_factory=dict)
    strict: bool = True


# "Does not improve" cannot be shown without one: a tenth of the error counts as an improvement.
MARGIN = 1.1


def _beats(better: tuple[str, ...], worse: tuple[str, ...]) -> list[tuple[dict, dict]]:
    return [({"estimator": b}, {"estimator": w}) for b in better for w in worse]


def _each(estimators: tuple[str, ...], key: str, *pairs: tuple) -> list[tuple[dict, dict]]:
    return [
        ({"estimator": e, key: better}, {"estimator": e, key: worse})
        for e in estimators
        for better, worse in pairs
    ]


def _regularisation_helps(*estimators: str) -> list[tuple[dict, dict]]:
    return _each(estimators, "weights", ("regularised", "standard"))


CLAIMS = (
    Claim(
        "1a",
        "aisle_kl_norep beats aisle_chi2_norep",
        _beats(("aisle_kl_norep",), ("aisle_chi2_norep",)),
    ),
    Claim("1b", "aisle_kl beats aisle_chi2", _beats(("aisle_kl",), ("aisle_chi2",))),
    Claim(
        "2a",
        "The estimators without reparametrisation improve from K = 1 to 10, and from 10 to 100",
        _each(NO_REPARAMETRISATION, "K", (10, 1), (100, 10)),
    ),
    Claim(
        "2b",
        "The estimators without reparametrisation beat the score-free ones "
        "(correlated, Adam, K = 100)",
        _beats(NO_REPARAMETRISATION, SCORE_FREE),
        {"model": (CORRELATED,), "optimiser": ("adam",), "K": (100,)},
    ),
    Claim(
        "3",
        "iwae worsens from K = 1 to 10, and from 10 to 100",
        _each(("iwae",), "K", (1, 10), (10, 100)),
    ),
    Claim(
        "4a",
        "The score-free estimators do not improve from K = 1 to 100",
        _each(SCORE_FREE, "K", (1, 100)),
        strict=False,
    ),
    Claim(
        "4b",
        "Regularisation helps the χ² estimators",
        _regularisation_helps("aisle_chi2", "aisle_chi2_norep"),
    ),
    Claim(
        "5a",
        "rws_dreg beats iwae in the diagonal model, for K > 1",
        _beats(("rws_dreg",), ("iwae",)),
        {"model": (DIAGONAL,)},
    ),
    Claim(
        "5b",
        "iwae and every AISLE estimator beat rws_dreg in the correlated model at D = 10",
        _beats(("iwae", *SCORE_FREE, *NO_REPARAMETRISATION), ("rws_dreg",)),
        {"model": (CORRELATED,), "D": (10,)},
    ),
    Claim(
        "5c",
        "Regularisation helps rws_dreg in the correlated model at D = 10",
        _regularisation_helps("rws_dreg"),
        {"model": (CORRELATED,), "D": (10,)},
    ),
    Claim("R", "Regularisation helps iwae", _regularisation_helps("iwae")),
)
STATEMENTS = {claim.label: claim.statement for claim in CLAIMS}
