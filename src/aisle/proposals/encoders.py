"""Neural proposals, each the mirror image of its model."""

from torch import Tensor, nn
from torch.distributions import Categorical, Distribution

from aisle.data.dataset import DataSummary
from aisle.errors import InputError
from aisle.inference.proposals.layered import Layered
from aisle.models.networks import GaussianLayer, Inputs, coin_flips, tanh_network


class Encoder(nn.Module):
    """A diagonal Gaussian proposal, from two tanh layers."""

    def __init__(self, data: DataSummary, D: int, hidden: int = 200) -> None:
        super().__init__()
        self.standardise = Inputs(data)
        self.layer = GaussianLayer(data.slots, hidden, D)

    def forward(self, x: Tensor) -> Distribution:
        return self.layer(self.standardise(x))


class SmallEncoder(nn.Module):
    """A diagonal Gaussian proposal for simulated rows that have a column for each latent."""

    def __init__(self, D: int, hidden: int = 32) -> None:
        super().__init__()
        self.layer = GaussianLayer(D, hidden, D)

    def forward(self, x: Tensor) -> Distribution:
        return self.layer(x.asinh())


class TwoLayerEncoder(nn.Module):
    """The proposal q(lower | x) q(upper | lower), for the two-layer VAE."""

    def __init__(self, model: nn.Module, data: DataSummary, D: int, hidden: int = 200) -> None:
        super().__init__()
        lower = _size_from(model, "lower", "vae_two_layer")
        self.lower = Encoder(data, lower, hidden)
        self.upper_given_lower = GaussianLayer(lower, lower, D)

    def forward(self, x: Tensor) -> Layered:
        return Layered(self.lower(x), lambda z: self.upper_given_lower(z[0]))


class BinaryEncoder(nn.Module):
    """Layers of Bernoulli units, each logistic in the one below."""

    def __init__(self, model: nn.Module, data: DataSummary, D: int) -> None:
        super().__init__()
        layers = _size_from(model, "layers", "sigmoid_belief_net")
        self.first = nn.Sequential(Inputs(data), tanh_network(data.slots, D))
        self.upward = nn.ModuleList(tanh_network(D, D) for _ in range(layers - 1))

    def forward(self, x: Tensor) -> Layered:
        above = (lambda z, layer=layer: coin_flips(layer(z[-1])) for layer in self.upward)
        return Layered(coin_flips(self.first(x)), *above)


class ComponentEncoder(nn.Module):
    """A categorical distribution over a mixture's components."""

    def __init__(self, model: nn.Module, hidden: int = 16) -> None:
        super().__init__()
        self.network = tanh_network(1, hidden, hidden, _size_from(model, "components", "mixture"))

    def forward(self, x: Tensor) -> Distribution:
        return Categorical(logits=self.network(x), validate_args=False)


def _size_from(model: nn.Module, name: str, model_name: str) -> int:
    if not isinstance(size := getattr(model, name, None), int):
        raise InputError(
            f"This proposal goes with model={model_name}. Use the model's own proposal."
        )
    return size
