"""The variational autoencoders of Burda, Grosse and Salakhutdinov (2016)."""

from torch import Tensor, nn
from torch.distributions import Distribution

from aisle.data.dataset import DataSummary
from aisle.models.networks import GaussianLayer, tanh_network
from aisle.models.outputs import Outputs, standard_normal, standard_normal_log_prob


class VAE(nn.Module):
    """z ~ N(0, I), and two tanh layers from z to x."""

    takes_columns = True

    def __init__(self, data: DataSummary, D: int, hidden: int = 200, output: str = "auto") -> None:
        super().__init__()
        self.D = D
        self.decoder = tanh_network(D, hidden, hidden, data.outputs)
        self.decoder[-1].register_parameter("bias", None)  # the outputs hold it
        self.outputs = Outputs(data, output)

    def log_joint(self, z: Tensor, x: Tensor) -> Tensor:
        return standard_normal_log_prob(z) + self.outputs.log_prob(self.decoder(z), x)

    def prior(self, x: Tensor) -> Distribution:
        return standard_normal(self.D, self.outputs.bias)

    def log_likelihood(self, z: Tensor, x: Tensor) -> Tensor:
        return self.outputs.log_prob(self.decoder(z), x)

    def expected_observation(self, z: Tensor) -> Tensor:
        return self.outputs.mean(self.decoder(z))

    def sample_latents(self, count: int) -> Tensor:
        return self.outputs.bias.new_empty(count, self.D).normal_()

    def sample_joint(self, count: int) -> tuple[Tensor, Tensor]:
        z = self.sample_latents(count)
        return z, self.outputs.sample(self.decoder(z))


class _TwoLayerPrior:
    """p(upper) p(lower | upper), over z = (lower, upper)."""

    def __init__(self, top: Distribution, lower_given_upper: nn.Module) -> None:
        self.top, self.lower_given_upper = top, lower_given_upper

    def conditionals(self, z: tuple[Tensor, Tensor]) -> tuple[Distribution, Distribution]:
        return self.lower_given_upper(z[1]), self.top

    def log_prob(self, z: tuple[Tensor, Tensor]) -> Tensor:
        lower, upper = self.conditionals(z)
        total: Tensor = upper.log_prob(z[1]) + lower.log_prob(z[0])
        return total


class TwoLayerVAE(nn.Module):
    """A VAE with z = (lower, upper): upper ~ N(0, I) of size D generates lower, and lower x."""

    takes_columns = True

    def __init__(
        self, data: DataSummary, D: int, lower: int = 100, hidden: int = 200, output: str = "auto"
    ) -> None:
        super().__init__()
        self.D, self.lower = D, lower
        self.lower_given_upper = GaussianLayer(D, lower, lower)
        self.bottom = VAE(data, lower, hidden, output)

    def log_joint(self, z: tuple[Tensor, Tensor], x: Tensor) -> Tensor:
        lower, upper = z
        prior = standard_normal_log_prob(upper) + self.lower_given_upper(upper).log_prob(lower)
        return prior + self.bottom.outputs.log_prob(self.bottom.decoder(lower), x)

    def prior(self, x: Tensor) -> _TwoLayerPrior:
        top = standard_normal(self.D, self.bottom.outputs.bias)
        return _TwoLayerPrior(top, self.lower_given_upper)

    def log_likelihood(self, z: tuple[Tensor, Tensor], x: Tensor) -> Tensor:
        return self.bottom.log_likelihood(z[0], x)

    def expected_observation(self, z: tuple[Tensor, Tensor]) -> Tensor:
        return self.bottom.expected_observation(z[0])

    def sample_latents(self, count: int) -> tuple[Tensor, Tensor]:
        upper = self.bottom.outputs.bias.new_empty(count, self.D).normal_()
        return self.lower_given_upper(upper).sample(), upper

    def sample_joint(self, count: int) -> tuple[tuple[Tensor, Tensor], Tensor]:
        z = self.sample_latents(count)
        return z, self.bottom.outputs.sample(self.bottom.decoder(z[0]))
