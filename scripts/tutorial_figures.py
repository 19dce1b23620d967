"""Draw docs/figures/NAME.png from a tutorial's own code: tutorial_figures.py [NAME ...]."""

import re
import shlex
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch.distributions import LowRankMultivariateNormal, Normal

from aisle.experiment import train
from aisle.report.figures.looks import theme
from aisle.report.figures.responses import draw_responses, read_items

DOCS = Path(__file__).resolve().parents[1] / "docs"
ORANGE, BLUE = "#d55e00", "#0173b2"
FILTERS = {"bootstrap": ("Bootstrap filter", ORANGE), "learned": ("Learned proposal", BLUE)}


def run_tutorial(page: str, sections: int) -> dict[str, Any]:
    """The names that the page's first sections define."""
    text = "".join((DOCS / page).read_text().split("\n## ")[1 : 1 + sections])
    names: dict[str, Any] = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


def vae() -> Figure:
    names = run_tutorial("vae.md", sections=4)
    print(f"{names['score']:.2f} nats an image; signal to noise: {names['snr']}")
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=[5, 4])
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    left.suptitle("Test images, and their posterior means")
    for row, name in zip(left.subplots(2, 4), ("test", "cleaned"), strict=True):
        for axes, image in zip(row, names[name][8:], strict=False):  # the first have no noise
            axes.imshow(image.view(8, 8), cmap="cividis", vmin=0, vmax=1)
            axes.set_axis_off()
    axes, Ks = right.subplots(), sorted({K for _, K in names["snr"]})
    for estimator, colour in (("iwae_dreg", BLUE), ("iwae", ORANGE)):
        axes.plot(Ks, [names["snr"][estimator, K] for K in Ks], ".-", color=colour, label=estimator)
    axes.set(xscale="log", xlabel="particles K", ylabel="signal-to-noise ratio", ylim=(0, None))
    axes.set_xticks(Ks, map(str, Ks))
    axes.minorticks_off()
    axes.legend(frameon=False)
    right.suptitle("The gradient of the encoder's last layer")
    return figure


def sequence() -> Figure:
    names = run_tutorial("sequences.md", sections=1)
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[2, 1])
    for (top, bottom), (name, (title, colour)) in zip(axes.T, FILTERS.items(), strict=True):
        result = names[name]
        K, _, T = result.trajectories.shape
        lines = top.plot(
            result.trajectories[:, 0].T.numpy(), color=colour, alpha=0.25, linewidth=0.8
        )
        (truth,) = top.plot(names["truth"][:, 0].numpy(), "k.")
        top.legend([lines[0], truth], [f"{K} trajectories", "true state"], frameon=False)
        top.set(title=title)
        bottom.plot(result.step_ess[0].numpy(), ".-", color=colour)
        bottom.axhline(K / 2, color="grey", linestyle=":")
        bottom.set(xlabel="step t", ylim=(0, K + 4), xticks=range(0, T, 5))
    axes[0, 0].set(ylabel="state z")
    axes[1, 0].set(ylabel="effective particles")
    axes[1, 0].text(0, K / 2 + 3, "resamples below this line", color="dimgrey")
    return figure


def smoothing() -> Figure:
    names = run_tutorial("sequences.md", sections=2)
    result, truth = names["long"], names["states"].numpy()
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    traced, filtered, smoothed = panels = figure.subplots(3, sharex=True, sharey=True)

    def band(axes: Any, draws: torch.Tensor, start: int, colour: str, label: str) -> None:
        steps = start + np.arange(draws.shape[1])
        low, high = np.quantile(draws.numpy(), [0.05, 0.95], axis=0)
        axes.fill_between(steps, low, high, color=colour, alpha=0.3, linewidth=0)
        axes.plot(steps, draws.mean(0).numpy(), color=colour, linewidth=1, label=label)

    paths = result.trajectories[torch.multinomial(result.weights, 1000, replacement=True)]
    band(traced, paths, 0, ORANGE, "trajectories")
    with warnings.catch_warnings(action="ignore"):  # a band needs no ESS
        band(filtered, result.filtered.resample(1000), 0, BLUE, "filtered")
    band(filtered, names["future"], 200, "#029e73", "forecast(20)")
    band(smoothed, names["paths"], 0, BLUE, "smooth(200)")
    for axes in panels:
        axes.plot(truth, "k.", markersize=2.5, label="true state")
        axes.axvspan(89.5, 109.5, color="grey", alpha=0.15, linewidth=0, label="gap")
        axes.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 0.97))
        axes.set(ylabel="state z")
    first, last = result.distinct_ancestors[[0, -1]].tolist()
    traced.set_title(f"distinct ancestors: {first} at first, {last} at last", loc="right", size=10)
    smoothed.set(xlabel="step t", xlim=(-2, 221))
    figure.suptitle("Means and 90% intervals, from one filter of 128 particles")
    return figure


def print_beside_exact(names: dict[str, Any]) -> None:
    """A school's mean score is all that it says of g and τ."""
    means, sizes, gain = (names[name].double() for name in ("means", "sizes", "gain"))
    taus = torch.arange(0.3, 1.2, 0.001).double()
    likelihood = LowRankMultivariateNormal(
        0 * means, 1 + 0 * means[:, None], taus[:, None] ** 2 + 1 / sizes
    )
    tau, mean = names["log_tau"].exp(), gain @ names["x"].double()
    effects = (means * sizes + mean / tau**2) / (sizes + 1 / tau**2)
    rows = {
        "τ": (tau, taus[likelihood.log_prob(means).argmax()]),
        "log-evidence": (names["result"].log_evidence, names["exact"]),
        "mean of g": (names["mean"], mean),
        "sd of g": (names["sd"], (1 - gain.sum()).sqrt()),
    }
    for label, (found, exact) in rows.items():
        print(f"{label}: {found:.3f}, and exactly {exact:.3f}")
    print(f"largest error in a school's mean: {(effects - names['effects']).abs().max():.3f}")


@torch.no_grad()
def hierarchy() -> Figure:
    with torch.enable_grad():
        names = run_tutorial("hierarchies.md", sections=2)
    print_beside_exact(names)
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    dots = left.scatter(names["means"], names["effects"], c=names["sizes"], s=14)
    left.axline((0, 0), slope=1, color="grey", linestyle=":", label="no pooling")
    left.set(xlabel="the school's mean score", ylabel="posterior mean of z")
    left.set(title="Small schools are pulled to the middle")
    left.legend(frameon=False)
    figure.colorbar(dots, label="pupils")

    roots, repeats = (1, 2, 4, 8, 16, 32), 40
    ways = {
        "independent draws": (ORANGE, lambda n: names["two_levels"](n * n, 1)),
        "two levels, K = local_K": (BLUE, lambda n: names["two_levels"](n, n)),
    }
    for label, (colour, way) in ways.items():
        found = torch.tensor([[way(n).log_evidence for _ in range(repeats)] for n in roots])
        gaps = names["exact"] - found
        mean, se = gaps.mean(1), gaps.std(1) / repeats**0.5
        right.errorbar([n * n for n in roots], mean, 2 * se, fmt=".-", color=colour, label=label)
        print(f"{label}: {mean[-1]:.2f} ± {se[-1]:.2f} nats below, at {roots[-1] ** 2} draws")
    right.axhline(0, color="grey", linestyle=":")
    right.set(xscale="log", xlabel="draws for each school", ylabel="nats below the exact value")
    right.set(title="Error of the log-evidence")
    right.legend(frameon=False)
    return figure


@torch.no_grad()
def mini_batches() -> Figure:
    with torch.enable_grad():
        names = run_tutorial("hierarchies.md", sections=4)
    q, scores, update, variance = (names[name] for name in ("q", "scores", "update", "variance"))
    precision, total = names["precision"], scores.mean(1).var()
    exact = Normal(scores.mean() * (1 - 1 / precision), precision**-0.5)
    rows = {
        "τ": (names["log_tau"].exp(), (total - 1 / 5).sqrt()),
        "mean of g": (q.mean, exact.mean),
        "sd of g": (q.stddev, exact.stddev),
        "log-density of the new scores": (update.log_evidence, names["exact_new"]),
        "mean of the new school": (names["effect"], names["exact_effect"]),
    }
    for label, (found, truth) in rows.items():
        print(f"{label}: {found:.4f}, and exactly {truth:.4f}")

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    g, z = exact.mean + exact.stddev * torch.linspace(-4, 4, 200), torch.linspace(-2, 3.5, 200)
    left.fill_between(g, q.log_prob(g).exp(), color=BLUE, alpha=0.6, linewidth=0, label="fitted q")
    left.plot(g, exact.log_prob(g).exp(), "k--", label="exact")
    left.set(title="2,000 schools, 100 at a time", xlabel="national mean g", ylabel="density")
    bars: dict[str, Any] = {"bins": 55, "range": (-2, 3.5), "density": True, "alpha": 0.6}
    right.hist(names["unseen"], color=ORANGE, label="before its scores", **bars)
    draws, weights = update.local_particles.flatten(), update.local_weights.flatten()
    right.hist(draws, weights=weights, color=BLUE, label="after five scores", **bars)
    before = Normal(exact.mean, variance.sqrt())
    after = Normal(names["exact_effect"], (1 / variance + 5) ** -0.5)
    right.plot(z, before.log_prob(z).exp(), "k--", label="exact")
    right.plot(z, after.log_prob(z).exp(), "k--")
    right.set(title="A new school", xlabel="its own mean z")
    for axes in (left, right):
        axes.set(ylim=(0, None))
        axes.legend(frameon=False, loc="upper left")
    return figure


def infer() -> Figure:
    figure: Figure = run_tutorial("infer.md", sections=2)["figure"]
    figure.set(size_inches=(6, 3.4), layout_engine="constrained")
    return figure


def simulated_survey(rows: int = 1000) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    z = rng.normal(size=rows)

    def graded(slope: float, *thresholds: float) -> np.ndarray:
        return ((slope * z + rng.logistic(size=rows))[:, None] + thresholds > 0).sum(1)

    appeal = np.outer(z, [0, 1, 2]) + np.array([0, 0.3, -1]) + rng.gumbel(size=(rows, 3))
    answers = {
        "satisfied": 1 + graded(2.2, 4, 2, 0, -2.5),
        "too_dear": 1 + graded(-1.3, 2.5, 0.8, -0.8, -2.5),
        "uses": np.array(["never", "often", "always"])[graded(1.6, 1.5, -1.5)],
        "plan": np.array(["basic", "family", "pro"])[appeal.argmax(1)],
        "visits": rng.negative_binomial(3, 3 / (3 + np.exp(1 + 0.6 * z))),
        "renewed": np.array(["no", "yes"])[graded(1.5, 0.5)],
    }
    return pd.DataFrame(answers).mask(rng.random((rows, len(answers))) < 0.05)


def responses() -> Figure:
    command = re.findall(r"aisle-train (.*)", (DOCS / "tables.md").read_text())[0]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        simulated_survey().to_csv("survey.csv", index=False)
        train(*shlex.split(command), "steps=800", "evaluation_K=50", "threads=1")
        print(next(Path().rglob("loadings.csv")).read_text())
        items = read_items(next(Path().rglob("response_curves.csv")))
    with theme():
        figure = draw_responses("A simulated survey", items)
        figure.draw_without_rendering()  # ticks take their style when they are first drawn
    return figure


if __name__ == "__main__":
    figures = {
        "vae": vae,
        "sequence": sequence,
        "smoothing": smoothing,
        "hierarchy": hierarchy,
        "mini_batches": mini_batches,
        "infer": infer,
        "responses": responses,
    }
    for name in sys.argv[1:] or figures:
        figures[name]().savefig(DOCS / f"figures/{name}.png", dpi=110)
