"""The distribution of x given a decoder's output, for images and tables alike."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Independent, Normal
from torch.nn.functional import softplus

from aisle.data.dataset import DataSummary
from aisle.errors import InputError
from aisle.models.families import FAMILIES, Family
from aisle.models.networks import Standardiser

OUTPUTS = ("auto", "bernoulli", "gaussian")
# In units of a column's spread. Without it, a column that the latents explain has no maximum.
SMALLEST_NOISE = 0.01


def standard_normal(D: int, like: Tensor) -> Independent:
    normal = Normal(like.new_zeros(D), like.new_ones(D), validate_args=False)
    return Independent(normal, 1, validate_args=False)


def standard_normal_log_prob(z: Tensor) -> Tensor:
    return -0.5 * (z.square().sum(-1) + z.shape[-1] * math.log(2 * math.pi))


class PlainOutputs(nn.Module):
    """Outputs that are Bernoulli for binary columns and else Gaussian, or all of one `kind`.

    The decoder works on a standard scale. Densities and means are in the data's own units, and a
    missing entry is left out of the density.
    """

    binary: Tensor

    def __init__(self, data: DataSummary, kind: str = "auto") -> None:
        super().__init__()
        if kind not in OUTPUTS:
            raise InputError(f"Unknown model.output {kind!r}. Choose from {', '.join(OUTPUTS)}.")
        if kind == "bernoulli" and not data.binary.all():
            raise InputError("Bernoulli outputs need data of 0s and 1s. Use model.output=auto.")
        binary = data.binary & (kind != "gaussian")
        self.register_buffer("binary", binary)
        self.any_binary, self.any_numeric = bool(binary.any()), not binary.all()
        self.needs_masks = self.any_binary == self.any_numeric or not data.complete.all()
        self.standardise = Standardiser(data)
        start = torch.where(binary, data.mean.nan_to_num(0.5).logit(1e-3), 0.0)
        self.bias = nn.Parameter(start, requires_grad=data.features > 0)
        self.log_noise = nn.Parameter(torch.zeros_like(self.bias), requires_grad=self.any_numeric)

    def log_prob(self, output: Tensor, x: Tensor) -> Tensor:
        output, parts = output + self.bias, []
        if self.any_binary:
            entries = x.nan_to_num(0) * output - softplus(output)
            parts.append(self._sum_observed(entries, self.binary, x))
        if self.any_numeric:
            noise = self.noise()
            constant = (noise * self.standardise.scale).log() + 0.5 * math.log(2 * math.pi)
            entries = -0.5 * ((self.standardise(x) - output) / noise).square() - constant
            parts.append(self._sum_observed(entries, ~self.binary, x))
        return parts[0] if len(parts) == 1 else parts[0] + parts[1]

    def mean(self, output: Tensor) -> Tensor:
        output = output + self.bias
        numeric = self.standardise.mean + self.standardise.scale * output
        return torch.where(self.binary, output.sigmoid(), numeric)

    def sample(self, output: Tensor) -> Tensor:
        mean = PlainOutputs.mean(self, output)  # `output` is for these columns alone
        numeric = mean + self.standardise.scale * self.noise() * torch.randn_like(mean)
        return torch.where(self.binary, (torch.rand_like(mean) < mean).to(mean), numeric)

    def describe(self, loadings: Tensor) -> dict[str, Tensor]:
        """The parameters to report, in each column's own units, or in logits if it is binary."""
        units = self.standardise
        return {
            "intercept": torch.where(self.binary, 0.0, units.mean) + units.scale * self.bias,
            "slopes": units.scale[:, None] * loadings,
            "noise_sd": (units.scale * self.noise()).masked_fill(self.binary, math.nan),
        }

    def noise(self) -> Tensor:
        return self.log_noise.exp() + SMALLEST_NOISE

    def _sum_observed(self, entries: Tensor, columns: Tensor, x: Tensor) -> Tensor:
        # Training data without gaps skip the mask. Data given later may have them.
        if self.needs_masks or not self.training:
            entries = entries * (columns & ~x.isnan()).to(entries.dtype)
        return entries.sum(-1)


class Outputs(PlainOutputs):
    """Outputs for columns of any types, given a decoder's `data.outputs` numbers in their order.

    `mean` has `data.slots` entries: an ordinal or categorical column gives each label's
    probability. The inherited parameters are those of the binary and numeric columns.
    """

    def __init__(self, data: DataSummary, kind: str = "auto") -> None:
        groups = defaultdict(list)
        for j, column in enumerate(data.columns):
            is_plain = column.kind not in FAMILIES
            groups["plain" if is_plain else f"{column.kind}_{column.slots}"].append(j)
        has_families = groups.keys() != {"plain"}
        if kind != "auto" and has_families:
            raise InputError("Ordinal, count and categorical columns need model.output=auto.")
        super().__init__(data.select(groups.get("plain", [])), kind)
        self.sizes = {"columns": data.features, "outputs": data.outputs, "slots": data.slots}
        self.families, self.places = nn.ModuleDict(), nn.ModuleDict()
        if has_families:
            for name, columns in groups.items():
                self.places[name] = _Indices(data, columns)
                if name != "plain":
                    self.families[name] = FAMILIES[data.types[columns[0]].kind](
                        data.select(columns)
                    )

    def log_prob(self, output: Tensor, x: Tensor) -> Tensor:
        if not self.families:
            return super().log_prob(output, x)
        sums = []
        for part, places in self._parts():
            own = places.take(x, "columns")
            log_prob = part.log_prob(places.take(output, "outputs"), own)
            sums.append((log_prob * ~own.isnan()).sum(-1) if isinstance(part, Family) else log_prob)
        return sum(sums[1:], sums[0])

    def mean(self, output: Tensor) -> Tensor:
        return self._join_parts("mean", output, "slots") if self.families else super().mean(output)

    def sample(self, output: Tensor) -> Tensor:
        if not self.families:
            return super().sample(output)
        return self._join_parts("sample", output, "columns")

    def describe(self, loadings: Tensor) -> dict[str, Tensor]:
        """The parameters to report for each decoder output, with NaN where one does not apply."""
        if not self.families:
            return super().describe(loadings)
        described: dict[str, Tensor] = {}
        for part, places in self._parts():
            for name, values in part.describe(loadings[places.outputs]).items():
                blank = values.new_full((len(loadings), *values.shape[1:]), math.nan)
                described.setdefault(name, blank)[places.outputs] = values
        return described

    def _parts(self) -> Iterator[tuple[Any, Any]]:
        for name, places in self.places.items():
            yield super() if name == "plain" else self.families[name], places

    def _join_parts(self, method: str, output: Tensor, layout: str) -> Tensor:
        joined = output.new_empty(*output.shape[:-1], self.sizes[layout])
        for part, places in self._parts():
            values = getattr(part, method)(places.take(output, "outputs"))
            joined[..., getattr(places, layout)] = values
        return joined


class _Indices(nn.Module):
    """The indices of some columns: in a row, among a decoder's outputs, and among a row's slots."""

    def __init__(self, data: DataSummary, columns: list[int]) -> None:
        super().__init__()
        # Stored, so that a run cannot start from one whose columns have other types.
        self.register_buffer("mask", torch.isin(torch.arange(data.features), torch.tensor(columns)))
        for layout in ("columns", "outputs", "slots"):
            widths = (1 if layout == "columns" else getattr(c, layout) for c in data.types)
            starts = [0, *accumulate(widths)]
            index = [i for j in columns for i in range(starts[j], starts[j + 1])]
            self.register_buffer(layout, torch.tensor(index), persistent=False)

    def take(self, values: Tensor, layout: str) -> Tensor:
        index = getattr(self, layout)
        return values if len(index) == values.shape[-1] else values[..., index]
