"""`AutoProposal`: a Student-t over one unconstrained vector, mapped to named latents."""

import copy
import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Chi2, ExpTransform, Transform, biject_to, constraints

from aisle.inference.checks import check_number
from aisle.inference.protocols import elementwise
from aisle.inference.random_state import forked_random_state

Values = dict[str, Tensor]

NORMAL_IQR, STARTING_DRAWS, MOST_UNKNOWNS = 1.349, 101, 100_000


class Layout:
    """Maps between named latents and *free* vectors, which hold them all without constraints."""

    def __init__(self, latents: Mapping[str, Any]) -> None:
        if not isinstance(latents, Mapping) or not latents:
            raise TypeError(
                "latents must be a dict with an entry for each latent, such as "
                "{'mu': (constraints.real, ()), 'tau': (constraints.positive, ())}."
            )
        self.supports, self.shapes, self.free_shapes = {}, {}, {}
        starts, kinds = [], []
        for name, entry in latents.items():
            support, shape = _support_and_shape(name, entry)
            try:
                bijection = biject_to(support)
            except NotImplementedError:
                raise ValueError(
                    f"Latent {name!r} has the support {support}, which biject_to does not know. "
                    "Sum a discrete latent out in log_joint. Build a covariance matrix from "
                    "positive scales and a constraints.corr_cholesky factor."
                ) from None
            if not all(isinstance(length, Integral) and length > 0 for length in shape):
                raise ValueError(f"Latent {name!r} has shape {shape}. Give positive whole numbers.")
            if len(shape) < support.event_dim:
                raise ValueError(
                    f"Latent {name!r} has shape {shape}, but {support} needs "
                    f"{support.event_dim} axes. Give the shape of one whole draw."
                )
            self.supports[name], self.shapes[name] = support, shape
            self.free_shapes[name] = torch.Size(bijection.inverse_shape(shape))
            if sum(map(math.prod, self.free_shapes.values())) > MOST_UNKNOWNS:
                raise ValueError(
                    f"With {name!r} of shape {shape}, the latents have over {MOST_UNKNOWNS:,} "
                    "unknowns. Check that shape, or train a proposal of your own with `estimate`."
                )
            starts.append(_start(entry, bijection, self.free_shapes[name].numel()))
            kinds.append(elementwise(getattr(entry, "stands_for", support)))
        self.sizes = [shape.numel() for shape in self.free_shapes.values()]
        self.size = sum(self.sizes)
        # Which latents have no constraint, and which free values are theirs or a positive one's.
        self.reals = [kind is constraints.real for kind in kinds]
        positives = [kind in (constraints.positive, constraints.nonnegative) for kind in kinds]
        flags, sizes = (
            torch.tensor(x, device="cpu") for x in ([self.reals, positives], self.sizes)
        )
        self.is_real, self.is_positive = flags.repeat_interleave(sizes, 1)
        self.centre, self.scale = torch.cat(starts, -1)
        self._bijections: dict[tuple, Transform] = {}

    def constrain(self, free: Tensor) -> tuple[Values, Tensor]:
        """The latents at these vectors, and the log-determinant of that map."""
        lead, z = free.shape[:-1], {}
        log_det = free.new_zeros(lead)
        for name, part in zip(self.shapes, free.split(self.sizes, -1), strict=True):
            z[name] = part = part.reshape(lead + self.free_shapes[name])
            if self.supports[name] is not constraints.real:
                bijection = self._bijection(name, free.device)
                z[name] = bijection(part)
                terms = bijection.log_abs_det_jacobian(part, z[name])
                log_det = log_det + terms.reshape(*lead, -1).sum(-1)
        return z, log_det

    def free(self, z: Values) -> Tensor:
        """The inverse of `constrain`."""
        parts = []
        for name, shape in self.shapes.items():
            lead = z[name].shape[: z[name].ndim - len(shape)]
            parts.append(self._bijection(name, z[name].device).inv(z[name]).reshape(*lead, -1))
        return torch.cat(parts, -1)

    def name_at(self, coordinate: Tensor) -> str:
        """The latent to which a coordinate of the free vector belongs."""
        ends = torch.tensor(self.sizes).cumsum(0)
        return list(self.shapes)[int((ends <= int(coordinate)).sum())]

    def _bijection(self, name: str, device: torch.device) -> Transform:
        if (name, device) not in self._bijections:
            support = self.supports[name]
            is_plain = support is constraints.positive  # whose own bijection also shifts by zero
            self._bijections[name, device] = (
                ExpTransform() if is_plain else biject_to(_moved(support, device))
            )
        return self._bijections[name, device]


class StudentT:
    """A multivariate Student-t. `scale` is a lower-triangular matrix, or a diagonal's vector."""

    has_rsample = True

    def __init__(self, loc: Tensor, scale: Tensor, df: float) -> None:
        self.loc, self.scale, self.df = loc, scale, df

    def colour(self, white: Tensor) -> Tensor:
        """Shift and scale vectors from the standard distribution's units to this one's."""
        return self.loc + (white * self.scale if self.scale.ndim == 1 else white @ self.scale.T)

    def whiten(self, free: Tensor) -> Tensor:
        """The inverse of `colour`."""
        if self.scale.ndim == 1:
            return (free - self.loc) / self.scale
        rows = (free - self.loc).reshape(-1, len(self.loc))
        white = torch.linalg.solve_triangular(self.scale.T, rows, upper=True, left=False)
        return white.reshape(free.shape)

    @property
    def log_det(self) -> Tensor:
        return (self.scale if self.scale.ndim == 1 else self.scale.diagonal()).log().sum()

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        white = self.loc.new_empty(*sample_shape, len(self.loc)).normal_()
        if self.df < math.inf:
            chi2 = Chi2(white.new_tensor(self.df)).sample(torch.Size((*sample_shape, 1)))
            white = white * (self.df / chi2).sqrt()
        return self.colour(white)

    def log_prob(self, free: Tensor) -> Tensor:
        squares, d, df = self.whiten(free).square().sum(-1), len(self.loc), self.df
        if df == math.inf:
            return -0.5 * (squares + d * math.log(2 * math.pi)) - self.log_det
        constant = math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * math.log(df * math.pi)
        return constant - self.log_det - (df + d) / 2 * (squares / df).log1p()


class Constrained:
    """A proposal over dicts of latents, made from one over free vectors."""

    has_rsample = True

    def __init__(self, base: StudentT, layout: Layout) -> None:
        self.base, self.layout = base, layout

    @property
    def named_parts(self) -> dict[str, Any]:
        return {name: SimpleNamespace(support=s) for name, s in self.layout.supports.items()}

    def rsample(self, sample_shape: Sequence[int] = ()) -> Values:
        return self.layout.constrain(self.base.rsample(sample_shape))[0]

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Values:
        return self.rsample(sample_shape)

    def log_prob(self, z: Values) -> Tensor:
        free = self.layout.free(z)
        return self.base.log_prob(free) - self.layout.constrain(free)[1]


class AutoProposal(nn.Module):
    """A trainable proposal for named latents with any supports. Call it to get the distribution.

    It is a multivariate Student-t over the latents' unconstrained values. A draw is a dict of
    tensors, each of shape (K, *shape), and its `log_prob` has shape (K,).

    Args:
        latents: for each name, `(support, shape)`. The support is any that
            `torch.distributions.biject_to` knows. A distribution in place of the pair gives only
            its support, its shape and a place to start from, and is no prior.
        covariance: "full" or "diagonal".
        df: the degrees of freedom. Fewer give heavier tails, and `math.inf` gives a Gaussian. By
            default 7, or half the number of unconstrained values if that is more.

    Example:
        >>> from torch.distributions.constraints import positive, simplex
        >>> proposal = AutoProposal({"shares": (simplex, (3,)), "tau": (positive, ())})
        >>> z = proposal().rsample((8,))
        >>> z["shares"].shape, proposal().log_prob(z).shape
        (torch.Size([8, 3]), torch.Size([8]))
    """

    def __init__(
        self, latents: Mapping[str, Any], covariance: str = "full", df: float | None = None
    ) -> None:
        super().__init__()
        if covariance not in ("full", "diagonal"):
            raise ValueError(f"covariance must be 'full' or 'diagonal', not {covariance!r}.")
        self.layout, self.covariance = Layout(latents), covariance
        size, dtype = self.layout.size, torch.get_default_dtype()
        device = torch.get_default_device()
        self.df = default_df(size) if df is None else df
        check_number("df", self.df)
        if not self.df > 0:
            raise ValueError(f"df must be positive, not {df}.")
        self.loc = nn.Parameter(self.layout.centre.to(device, dtype, copy=True))
        self.log_scale = nn.Parameter(self.layout.scale.log().to(device, dtype))
        if covariance == "full":
            self.below_diagonal = nn.Parameter(torch.zeros(size, size))

    def forward(self) -> Constrained:
        """The distribution at the present parameters. Call it anew for each step."""
        scale = self.log_scale.exp()
        if self.covariance == "full":
            # Each row is relative to its own scale, so one learning rate suits any units.
            unit = self.below_diagonal.tril(-1) + torch.ones_like(scale).diag()
            scale = scale[:, None] * unit
        return Constrained(StudentT(self.loc, scale, self.df), self.layout)


def default_df(size: int) -> float:
    """Heavy tails, but not so heavy in many dimensions that most draws have the wrong length."""
    return max(7.0, size / 2)


def _support_and_shape(name: str, entry: Any) -> tuple[Any, tuple[int, ...]]:
    if hasattr(entry, "support") and hasattr(entry, "event_shape"):
        return entry.support, (*entry.batch_shape, *entry.event_shape)
    match entry:
        case (constraints.Constraint() as support, Integral() as length):
            return support, (int(length),)
        case (constraints.Constraint() as support, tuple() | list() as shape):
            return support, tuple(shape)
    raise TypeError(
        f"Latent {name!r} must be a pair (support, shape), such as "
        f"(constraints.positive, ()), not {entry!r}."
    )


def _moved(value: Any, device: torch.device) -> Any:
    """A support, or a part of one, with its bounds on this device."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, list):
        return [_moved(part, device) for part in value]
    if isinstance(value, constraints.Constraint) and (parts := vars(value)):
        value = copy.copy(value)
        vars(value).update({name: _moved(part, device) for name, part in parts.items()})
    return value


def _start(entry: Any, bijection: Any, size: int) -> Tensor:
    """A centre and a scale for each free value: a distribution's quartiles, or else 0 and 1."""
    plain = torch.tensor([[0.0], [1.0]], dtype=torch.float64, device="cpu").expand(2, size)
    if not hasattr(entry, "sample"):
        return plain
    with forked_random_state(0), torch.no_grad():
        try:
            free = bijection.inv(entry.sample((STARTING_DRAWS,)))
        except NotImplementedError:  # an improper prior
            return plain
    rows = free.reshape(STARTING_DRAWS, size).cpu().double()
    low, middle, high = rows.quantile(rows.new_tensor([0.25, 0.5, 0.75]), 0)
    start = torch.stack([middle, (high - low) / NORMAL_IQR])
    return start.where(start.isfinite().all(0) & (high > low), plain)
