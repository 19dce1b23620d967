"""The bias and variance of a particle filter's gradients, and the errors that they train to.

Run `aisle-train experiment=sequences` first. This prints the numbers behind docs/sequences.md and
writes its figure. Gradients are drawn at a = 0.7, with q near the posterior there.
"""

import sys
from itertools import product

import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar
from torch import Tensor
from torch.distributions import Normal

import aisle
from aisle.data.own import simulate
from aisle.experiment import load_run, load_summary
from aisle.models.linear_gaussian import Chain, LinearGaussian, divergence

COLOURS = {"iwae": "0.4", "rws": "#d55e00", "aisle_kl": "#0173b2"}
KS, LENGTHS, PROBLEMS, DRAWS, PERTURBATION, A = (4, 16, 64), (10, 40), 8, 1000, 0.1, 0.7
PANELS = {
    "kl_inclusive": "KL(π ‖ q) after training, nats",
    "a_from_best": "a after training: distance from the best",
    "bias_phi": "φ-gradient: relative bias",
    "variance_phi": "φ-gradient: relative variance",
    "bias_theta": "∂/∂a: bias for each step",
    "variance_theta": "∂/∂a: variance for each step",
}


def gradients(x: Tensor, phi: Tensor, estimator: str, K: int) -> tuple[Tensor, Tensor]:
    """Each draw has its own copy of the parameters, so one backward pass gives them all."""
    a = torch.full((DRAWS,), A, requires_grad=True)
    copies = phi.detach().repeat(DRAWS, 1, 1).requires_grad_()
    steps = [step.unbind(1) for step in copies.unbind(2)]

    def proposal(t: int, z: Tensor | None) -> Normal:
        slope, offset, log_scale = steps[t]
        return Normal(offset if z is None else offset + slope * z, log_scale.exp(), False)

    result = aisle.estimate_sequence(
        lambda t, z: Normal(0.0 if z is None else a * z, 1.0, False),
        lambda t, z: Normal(z, 0.7, False).log_prob(x[t]),
        proposal,
        length=len(x),
        K=K,
        estimator=estimator,
    )
    of_phi, of_a = torch.autograd.grad(-result.losses.sum(), [copies, a])
    return of_phi.flatten(1), of_a


def measure(T: int, seed: int) -> list[dict]:
    torch.manual_seed(seed)
    model = LinearGaussian(T)
    model.a.data.fill_(A)
    x = model.simulate(1)
    exact = Chain(*(part[0].detach() for part in model.exact_posterior(x)))
    phi = torch.stack([exact.slope, exact.offset, exact.scale.log()])
    phi = (phi + PERTURBATION * torch.randn_like(phi)).requires_grad_()
    (true_phi,) = torch.autograd.grad(-divergence(exact, Chain(phi[0], phi[1], phi[2].exp())), phi)
    (true_a,) = torch.autograd.grad(model.exact_log_likelihood(x).sum(), model.a)
    size, rows = true_phi.square().sum(), []
    for estimator, K in product(COLOURS, KS):
        of_phi, of_a = gradients(x[0], phi, estimator, K)
        variance = of_phi.var(0).sum()
        # Less the part of the squared distance that is sampling noise.
        squared_bias = (of_phi.mean(0) - true_phi.flatten()).square().sum() - variance / DRAWS
        squared_bias_of_a = (of_a.mean() - true_a) ** 2 - of_a.var() / DRAWS
        values = {
            "bias_phi": (squared_bias.clamp(min=0) / size).sqrt(),
            "variance_phi": variance / size,
            "bias_theta": squared_bias_of_a.clamp(min=0).sqrt() / T,
            "variance_theta": of_a.var() / T,
        }
        rows.append(
            {"T": T, "estimator": estimator, "K": K} | {k: float(v) for k, v in values.items()}
        )
    return rows


@torch.no_grad()
def best_a(T: int, N: int) -> float:
    """By maximum likelihood on the training rows. The true a would favour a lucky bias."""
    model, dataset, _ = simulate(LinearGaussian(T), lambda: LinearGaussian(T), N)
    x = torch.as_tensor(dataset.train).double()

    def loss(a: float) -> float:
        model.double().a.fill_(a)
        return -float(model.exact_log_likelihood(x).sum())

    return float(minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-7}).x)


def main(figure_path: str) -> None:
    torch.set_num_threads(1)
    trained = load_summary("sequences").rename(columns={"model.length": "T"})
    best = {T: best_a(T, int(trained["N"].iloc[0])) for T in LENGTHS}
    fitted = [load_run(run_id).model.a.item() for run_id in trained["run_id"]]
    trained["a_from_best"] = (fitted - trained["T"].map(best)).abs()
    print(f"The best a for each length: {best}")
    drawn = pd.DataFrame([r for T in LENGTHS for i in range(PROBLEMS) for r in measure(T, i)])
    groups = pd.concat([trained, drawn]).groupby(["estimator", "T", "K"])[list(PANELS)]
    means, errors = groups.mean(), groups.sem()
    figure = Figure(figsize=(7, 7.5), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(3, 2).flat, PANELS.items(), strict=True):
        for (estimator, colour), (T, dash) in product(
            COLOURS.items(), zip(LENGTHS, ("--", "-"), strict=True)
        ):
            mean, error = means.loc[(estimator, T), name], errors.loc[(estimator, T), name]
            axes.errorbar(KS, mean, error, color=colour, ls=dash, label=f"{estimator}, T = {T}")
        axes.set(xscale="log", yscale="log", xlabel="K", title=title)
        axes.title.set_fontsize(10)
        axes.set_xticks(KS, map(str, KS))
        axes.set_xticks([], minor=True)
        axes.tick_params(which="minor", labelleft=False)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(figure_path, dpi=130)
    for (estimator, T, K), row in means.iterrows():
        entries = [f"{row[name]:#.2g}".rstrip(".").replace("e-0", "e-") for name in PANELS]
        print(f"| `{estimator}` | {T} | {K} | " + " | ".join(entries) + " |")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "sequence-study.png")
