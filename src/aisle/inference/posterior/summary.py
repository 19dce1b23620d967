"""A posterior's summary, which prints as a table."""

import itertools
import math
import textwrap
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from aisle.inference.latents import Latents
from aisle.inference.posterior import exports
from aisle.inference.posterior.convergence import ROUGH_SD

MOST_ROWS, WIDTH = 60, 88
_NO_ERRORS = (
    "The errors are unknown, because the particles share ancestors, which the ESS does not count "
    "either. To see the errors, repeat the run with other seeds."
)


@dataclass(frozen=True, repr=False)
class Summary:
    """A posterior's estimates, with their errors and the reasons to doubt them. Print it.

    The first three have the latents' structure, as in `summary.mean["mu"]`, and each tensor has
    shape (*batch, *event). The table calls a lone tensor z, and a tuple's parts z.0, z.1 and so on.

    Attributes:
        mean: the posterior mean.
        mc_error: the mean's Monte Carlo standard error. It runs too small as Pareto k nears 0.5,
            and is NaN for a particle filter.
        sd: the posterior standard deviation.
        sd_error: the sd's Monte Carlo standard error.
        r_hat: for Markov chains, the rank-normalised R̂; like `ess_bulk` and `ess_tail`.
        quantiles: by probability, as in `summary.quantiles[0.05]["mu"]`.
        K: the number of particles.
        ess: as in `Posterior`, like `pareto_k`, `log_evidence` and `log_evidence_se`.
        warnings: the posterior's `verdict()`.
    """

    mean: Latents
    mc_error: Latents
    sd: Latents
    quantiles: dict[float, Latents]
    K: int
    ess: Tensor
    pareto_k: Tensor
    log_evidence: Tensor
    log_evidence_se: Tensor
    warnings: tuple[str, ...]
    sd_error: Latents
    r_hat: Latents | None = None
    ess_bulk: Latents | None = None
    ess_tail: Latents | None = None
    chains: int = 0
    divergences: int = 0

    def to_pandas(self) -> Any:
        """The whole table as a `DataFrame`, with the lines beneath it in `attrs`. It warns too."""
        attrs = exports.attributes(
            self.warnings,
            ess=self.ess,
            pareto_k=self.pareto_k,
            log_evidence=self.log_evidence,
            log_evidence_se=self.log_evidence_se,
        )
        frame = exports.data_frame(self._labels(), self._columns(), attrs)
        exports.warn(self.warnings)
        return frame

    def __repr__(self) -> str:
        notes = [f"Warning: {warning}" for warning in self.warnings]
        if not self.chains and (self.log_evidence_se.isnan() & (self.ess > 1)).any():
            notes.insert(0, _NO_ERRORS)
        sds, errors = exports.named_tensors(self.sd), exports.named_tensors(self.sd_error)
        rough = [name for name in sds if (errors[name] > 2 * ROUGH_SD * sds[name]).any()]
        if rough and not self.warnings:
            notes.append(
                f"The mean and sd of {', '.join(rough)} rest on rare draws far out in a tail, and "
                "may not exist. The quantiles are reliable."
            )
        wrapped = [textwrap.fill(note, WIDTH, subsequent_indent="  ") for note in notes]
        return "\n".join([*self._table(), "", *self._footer(), *wrapped])

    def _labels(self) -> list[str]:
        return [
            f"{name}{list(index) or ''}"
            for name, part in exports.named_tensors(self.mean).items()
            for index in itertools.product(*map(range, part.shape))
        ]

    def _columns(self) -> dict[str, Tensor]:
        columns = {"mean": self.mean, "mc_error": self.mc_error, "sd": self.sd}
        columns |= {f"{100 * p:g}%": values for p, values in self.quantiles.items()}
        if self.chains:
            columns |= {"r_hat": self.r_hat, "ess_bulk": self.ess_bulk, "ess_tail": self.ess_tail}
        return {
            title: torch.cat([part.flatten() for part in exports.named_tensors(values).values()])
            for title, values in columns.items()
        }

    def _table(self) -> list[str]:
        labels, columns = self._labels(), self._columns()
        rows = [["", *columns]]
        for i, label in enumerate(labels[:MOST_ROWS]):
            mean, error, sd, *rest = (float(column[i]) for column in columns.values())
            figures = [_figure(value, sd) for value in (mean, sd, *rest)]
            if self.chains:
                figures[-3:] = map(format, rest[-3:], (".3f", ".0f", ".0f"))
            rows.append([label, figures[0], f"{error:.2g}", *figures[1:]])
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
        if len(labels) > MOST_ROWS:
            lines.append(f"... and {len(labels) - MOST_ROWS:,} more rows, which to_pandas() has")
        return lines

    def _footer(self) -> list[str]:
        ess, check = f"of {self.K:,} particles", f"Pareto k      {_span(self.pareto_k, '.2f')}"
        if self.chains:
            ess = f"or more, of {self.K:,} draws in {self.chains} chains"
            check = f"divergences   {self.divergences}"
        return [
            f"ESS           {_span(self.ess, ',.0f')} {ess}",
            check,
            f"log-evidence  {_span(self.log_evidence, '.3f')}"
            f" ± {_span(self.log_evidence_se, '.2g')}",
        ]


def _figure(value: float, sd: float) -> str:
    """The value, down to the place of the sd's third digit."""
    if not (math.isfinite(value) and 0 < sd < math.inf):
        return f"{value:.4g}"
    place = math.floor(math.log10(sd))
    if -5 < place < 6:
        return f"{value:.{max(2 - place, 0)}f}"
    return f"{value:.{2 + math.floor(math.log10(max(abs(value), sd))) - place}e}"


def _span(values: Tensor, form: str) -> str:
    """One number, or a batch's least and greatest."""
    ends = float(values.min()), float(values.max())
    low, high = (format(end, form if abs(end) < 1e12 else ".3g") for end in ends)
    return low if low == high else f"{low} to {high}"
