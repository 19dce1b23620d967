"""What a reader sees in place of config keys: the names of methods, settings and metrics."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

from aisle.errors import InputError

# It stands for the dollar signs of a style's mathematics. In any other text a dollar is a dollar.
MATH = "\ue000"
ESTIMATORS = {
    "iwae": "IWAE",
    "aisle_kl": "AISLE-KL",
    "aisle_chi2": "AISLE-χ²",
    "aisle_kl_norep": "AISLE-KL-NOREP",
    "aisle_chi2_norep": "AISLE-χ²-NOREP",
    "rws_dreg": "RWS-DReG",
    "iwae_stl": "IWAE-STL",
    "iwae_dreg": "IWAE-DReG",
    "iwae_gdreg": "IWAE-GDReG",
    "exclusive_kl": "Exclusive KL",
    "vr_iwae": "VR-IWAE",
    "jackknife": "Jackknife",
    "dreg_alpha": "DReG(α)",
    "sleep": "Wake-sleep",
    "grouped": "Grouped",
    "aisle_alpha": "AISLE-α",
    "aisle_alpha_norep": "AISLE-α-NOREP",
    "aisle_f": "AISLE-f",
    "aisle_f_norep": "AISLE-f-NOREP",
}
ESTIMATORS |= {name: name.upper() for name in ("rws", "vimco", "reinforce", "elbo", "ovis", "tvo")}
ESTIMATORS |= {name: name.upper() for name in ("miwae", "piwae", "ciwae")}
VALUES = {
    "vae": "VAE",
    "vae_two_layer": "two-layer VAE",
    "gaussian_diagonal": "diagonal Gaussian model",
    "gaussian_correlated": "correlated Gaussian model",
    "linear_gaussian": "linear-Gaussian time series",
    "mixture": "Gaussian mixture",
    "folded": "folded model",
    "gamma_poisson": "gamma-Poisson model",
    "factor": "factor model",
    "volatility": "stochastic volatility",
    "sigmoid_belief_net": "sigmoid belief net",
    "random_intercept": "random-intercept model",
    "two_level_intercept": "two-level intercept model",
    "mnist": "MNIST",
    "fashion_mnist": "Fashion-MNIST",
    "synthetic": "simulated data",
    "adam": "Adam",
    "adamw": "AdamW",
    "sga": "plain gradient ascent",
    "sobol": "Sobol",
    "fixed_exponent": "fixed-exponent",
    "regularised_proposal": "proposal-regularised",
}
KEYS = {
    "optimiser.rate": "learning rate",
    "optimiser.theta.rate": "model's learning rate",
    "particle_budget": "particle budget",
    "batch_size": "batch size",
    "schedules.K": "schedule for K",
    "data.path": "file",
    "data.digest": "data version",
    "alpha": "α",
    "beta": "β",
}
PHRASES = dict.fromkeys(("model", "data", "optimiser", "sampler", "estimator", "experiment"), "{}")
PHRASES |= {"weights": "{} weights", "steps": "{} steps", "data.path": "{}"}
PHRASES |= {key: f"{key} = {{}}" for key in ("K", "D", "N")}
SPLITS = {"train": "training", "validation": "validation", "test": "test"}
METRICS = {
    "log_likelihood": "lower bound on the log-likelihood",
    "tight_log_likelihood": "log-likelihood",
    "corrected_log_likelihood": "log-likelihood",
    "exact_log_likelihood": "exact log-likelihood",
    "bound": "bound",
    "ess": "effective sample size",
    "active_units": "active units",
    "b_error": "error of the proposal's mean",
    "log10 b_error": "log₁₀ of the error of the proposal's mean",
    "A_error": "error of the proposal's slope",
    "c_error": "error of the proposal's scale",
    "mu_error": "error of the model's mean",
    "prior_error": "error of the prior",
    "posterior_error": "error of the proposal",
    "kl_inclusive": "KL(posterior ‖ proposal)",
    "kl_exclusive": "KL(proposal ‖ posterior)",
    "chi2": "χ² divergence",
    "excess_kl": "KL above the best Gaussian's",
    "sd_ratio": "proposal's sd over the posterior's",
    "evidence_gap": "gap to the evidence",
    "snr": "signal-to-noise ratio",
    "log10 snr": "log₁₀ of the signal-to-noise ratio",
}
METRICS |= {
    f"gradients/{part}_{statistic}": f"{words} of the {whose} gradient"
    for part, whose in (("theta", "model's"), ("phi", "proposal's"))
    for statistic, words in (
        ("snr", "signal-to-noise ratio"),
        ("variance", "variance"),
        ("bias", "relative bias"),
    )
}


class Mention(str):
    """A sentence that ends with some methods, which `Words` can name."""

    start: str
    methods: list[str]
    end: str

    def __new__(cls, start: str, methods: Iterable[str], end: str = "") -> Self:
        methods = list(methods)
        self = super().__new__(cls, f"{start} {', '.join(methods)}.{end}")
        self.start, self.methods, self.end = start, methods, end
        return self


@dataclass(frozen=True)
class Words:
    """The user's `names` replace a whole label, or a part of one such as `K=8` or `vae`."""

    names: Mapping[str, str] = field(default_factory=dict)

    def method(self, label: str) -> str:
        """A method's label, such as `rws (sampler=sobol)` or `rws@sobol`, as a name."""
        if label in self.names:
            return self.names[label]
        if found := re.fullmatch(r"([^=(@]+?)(?: \((.*)\)|@(.*))", label):
            details = found[2] or f"sampler={found[3]}"
            return f"{self.method(found[1])} ({self.setting(details)})"
        return ESTIMATORS.get(label) or self.setting(label, is_titled=False)

    def distinct_methods(self, labels: list[str]) -> list[str]:
        names = [self.method(label) for label in labels]
        for label, name in zip(labels, names, strict=True):
            if (other := labels[names.index(name)]) != label:
                raise InputError(
                    f"The methods {other!r} and {label!r} would both be called {plain(name)!r}. "
                    "Give each a name of its own, with --name or --style."
                )
        return names

    def setting(self, label: str, is_titled: bool = True) -> str:
        """Settings such as `model=vae, K=8` as a phrase. A bare first part is a model's name."""
        if label in self.names:
            return self.names[label]
        parts = re.split(r", (?=[\w.]+=)", label)
        return ", ".join(self._part(part, is_titled) for part in parts)

    def title(self, label: str) -> str:
        text = self.setting(label)
        # A user's own name keeps its case.
        return text[:1].upper() + text[1:] if text.startswith(tuple(VALUES.values())) else text

    def within(self, text: str) -> str:
        """One of our own sentences, with the built-in estimators in it named."""
        return re.sub(
            r"\w+", lambda word: self.method(word[0]) if word[0] in ESTIMATORS else word[0], text
        )

    def note(self, note: str) -> str:
        if isinstance(note, Mention):
            return Mention(note.start, map(self.method, note.methods), note.end)
        return note

    def _part(self, part: str, is_titled: bool) -> str:
        key, is_pair, value = part.partition("=")
        if part in self.names or value in self.names:
            return self.names[part if part in self.names else value]
        if not is_pair:
            return VALUES.get(part, part) if is_titled else part
        if key == "estimator":
            return self.method(value)
        if key in PHRASES:
            return PHRASES[key].format(VALUES.get(value, value))
        return f"{key_words(key)} {value}"


def key_words(key: str) -> str:
    key = key.removeprefix("estimator.").removeprefix("sampler.")
    return KEYS.get(key) or re.sub("[._]+", " ", key.removeprefix("optimiser.")).strip()


def metric_words(metric: str) -> str:
    """A metric in words, with its rows. A user's own keeps its name."""
    stem, _, split = metric.rpartition("/")
    if split not in SPLITS:
        return METRICS.get(metric, metric)
    return f"{METRICS.get(stem, stem)} on the {SPLITS[split]} rows"


def plain(text: str) -> str:
    """Text with its mathematics as the user typed it."""
    return text.replace(MATH, "$")
