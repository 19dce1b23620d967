"""Score a one-factor fit by quadrature, and find the maximum from there, without aisle's code.

item_response.py TABLE.csv loadings.csv    for a table of ordinal or categorical columns
item_response.py TABLE.csv                 writes 3,000 simulated rows of 15 six-point items
"""

import sys

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax

NODES = np.linspace(-6, 6, 121)
LOG_WEIGHTS = -(NODES**2) / 2 - logsumexp(-(NODES**2) / 2)


def simulate(rows: int = 3000, items: int = 15) -> pd.DataFrame:
    """Every fifth item is reversed, and 5% of the answers are missing."""
    rng = np.random.default_rng(0)
    slopes = rng.uniform(0.7, 2.5, items) * np.where(np.arange(items) % 5 == 4, -1, 1)
    thresholds = np.array([3, 1.6, 0.3, -1, -2.6]) + rng.normal(0, 0.7, (items, 1))
    leaning = slopes * rng.normal(size=(rows, 1)) + rng.logistic(size=(rows, items))
    answers = 1 + (leaning[..., None] + thresholds > 0).sum(-1)
    table = pd.DataFrame(answers, columns=[f"q{j + 1}" for j in range(items)])
    return table.mask(rng.random((rows, items)) < 0.05)


def log_curves(kind: str, parameters: np.ndarray) -> np.ndarray:
    """Of shape (labels, nodes)."""
    if kind == "ordinal":
        above = expit(parameters[0] * NODES + parameters[1:, None])
        return np.log(-np.diff(above, axis=0, prepend=1, append=0).clip(max=-1e-300))
    slopes, intercepts = np.pad(parameters.reshape(2, -1, 1), ((0, 0), (1, 0), (0, 0)))
    return np.log(softmax(slopes * NODES + intercepts, axis=0))


def compare(table: pd.DataFrame, loadings: pd.DataFrame) -> None:
    kinds, parts, chosen = [], [], []
    for name, rows in loadings.groupby("column", sort=False):
        kinds.append(rows["type"].iloc[0])
        if kinds[-1] == "ordinal":
            parts.append(rows.filter(regex=r"^(z1|d\d+)$").iloc[0].dropna().to_numpy())
        else:
            parts.append(rows[["z1", "intercept"]].to_numpy()[1:].T.ravel())
        chosen.append(pd.get_dummies(table[name]).to_numpy(float))
    answers, ends = np.hstack(chosen), np.cumsum([len(part) for part in parts])[:-1]

    def curves(flat: np.ndarray) -> np.ndarray:
        return np.vstack(list(map(log_curves, kinds, np.split(flat, ends))))

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        """The gradient is that of the expected complete log-likelihood, as in EM."""
        joint = answers @ curves(flat) + LOG_WEIGHTS
        expected = np.split(answers.T @ softmax(joint, 1), np.cumsum([c.shape[1] for c in chosen]))
        gradient = [
            (counts * (log_curves(kind, own + step) - log_curves(kind, own - step))).sum() / 2e-5
            for kind, own, counts in zip(kinds, np.split(flat, ends), expected, strict=False)
            for step in 1e-5 * np.eye(len(own))
        ]
        return -logsumexp(joint, 1).sum(), -np.array(gradient)

    fitted = np.concatenate(parts)
    best = minimize(loss, fitted, jac=True, method="L-BFGS-B", options={"ftol": 1e-12})
    for name, flat in (("the fit", fitted), ("the maximum", best.x)):
        slopes = [round(float(part[0]), 3) for part in np.split(flat, ends)]
        print(f"{name}: log-likelihood {-loss(flat)[0]:.3f}; each item's first slope {slopes}")


if __name__ == "__main__":
    if len(sys.argv) == 2:
        simulate().to_csv(sys.argv[1], index=False, float_format="%.0f")
    else:
        compare(*map(pd.read_csv, sys.argv[1:]))
