import itertools
import math
import shutil

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from torch.distributions import Bernoulli, Normal
from workspace import idx_bytes, write_images

import aisle
from aisle.data.dataset import Dataset
from aisle.experiment import load_run
from aisle.models.belief_net import SigmoidBeliefNet
from aisle.models.factor import Factor
from aisle.models.gaussian import Gaussian
from aisle.models.mixture import Mixture
from aisle.models.outputs import Outputs
from aisle.models.vae import VAE, TwoLayerVAE
from aisle.proposals.encoders import Encoder, TwoLayerEncoder

BITS = torch.tensor(list(itertools.product([0.0, 1.0], repeat=2)))


def read_sheet(path):
    """Of shape (down, across, 36). The sheet draws each pixel 2 × 2."""
    pixels = torch.from_numpy(imread(path)[::2, ::2, 0])
    return pixels.unflatten(0, (-1, 6)).unflatten(2, (-1, 6)).transpose(1, 2).flatten(2)


@pytest.mark.parametrize(
    "settings",
    [
        "model=vae D=3 model.hidden=16 proposal.hidden=16",
        "model=vae D=3 proposal.hidden=16 model.hidden=16 data.binarisation=none",
        "model=vae_two_layer D=2 model.lower=4 model.hidden=16 proposal.hidden=16",
        "model=sigmoid_belief_net D=8 estimator=rws data.binarisation=threshold",
    ],
)
@pytest.mark.slow_after(1)
def test_image_models_learn_and_load_back(workspace, settings):
    training = "steps=200 optimiser.rate=0.03 threads=1 evaluation_K=1000"
    workspace.train(f"{settings} {write_images()} {training}")
    (run,) = workspace.runs()
    bounds = workspace.curves(run)["bound/validation"]
    assert bounds.iloc[-1] > bounds.iloc[0] + 3
    assert run.metrics["active_units"] >= 1 and 1 <= run.metrics["ess"] <= 5

    grey = (
        torch.tensor(np.frombuffer(idx_bytes(20, seed=1), np.uint8, offset=16)).view(20, 36) / 255
    )
    sheet = read_sheet(workspace.artifact(run, "reconstructions.png"))
    originals, rebuilt = (sheet[start::2].flatten(0, 1)[:20] for start in (0, 1))
    # Drawing the pixels flips one in 24. The mean image is 0.25 away.
    assert (originals - grey).abs().mean() < 0.1
    assert 0 < (rebuilt - grey).abs().mean() < 0.15
    samples = read_sheet(workspace.artifact(run, "samples.png")).view(128, 6, 6)
    assert samples.mean(2).std(1).mean() > 3 * samples.mean(1).std(1).mean()  # rows, not columns
    assert len(samples.mean(2).argmax(1).unique()) >= 4

    shutil.rmtree("images")
    model, proposal, config = load_run(run.id)
    torch.testing.assert_close(dict(model.state_dict()), workspace.parameters(run)["model"])
    test = grey if "binarisation=none" in settings else originals.round()
    scores = aisle.log_evidence(lambda z: model.log_joint(z, test), proposal(test), K=1000)
    assert run.metrics["log_likelihood/test"] == pytest.approx(scores.mean().item(), abs=0.15)
    error = scores.std().item() / math.sqrt(20)
    assert run.metrics["log_likelihood/test_se"] == pytest.approx(error, rel=0.1, abs=0.03)
    row, column = torch.eye(6)[0].repeat_interleave(6), torch.eye(6)[0].repeat(6)
    x = torch.stack([row, column])
    familiar, strange = aisle.log_evidence(lambda z: model.log_joint(z, x), proposal(x), K=200)
    assert familiar > strange + 3 and config["steps"] == 200


@pytest.mark.slow
def test_rws_learns_the_mixture(workspace):
    settings = "model=mixture model.components=4 estimator=rws N=5000 evaluation_K=50 steps=600"
    workspace.train(f"{settings} optimiser.rate=0.003 optimiser.theta.rate=0.03")
    curves = workspace.curves(workspace.runs()[0])
    for name in ("prior_error", "posterior_error"):
        assert curves[name].iloc[-1] < 0.4 * curves[name].iloc[0]


def test_theta_has_its_own_optimiser_settings(workspace):
    workspace.train(
        "model=mixture estimator=rws N=200 evaluation_K=5 steps=5 optimiser.theta.rate=0"
    )
    curves = workspace.curves(workspace.runs()[0])
    assert (curves["prior_error"].nunique(), curves["posterior_error"].nunique()) == (1, 6)


def test_burdas_architectures():
    data = Dataset(torch.rand(9, 784).round()).summary

    def widths(module):
        return [m.out_features for m in module.modules() if isinstance(m, torch.nn.Linear)]

    two = TwoLayerVAE(data, 50)
    assert widths(VAE(data, 50)) + widths(Encoder(data, 50)) == [200, 200, 784, 200, 200, 2 * 50]
    assert widths(two) == [100, 100, 2 * 100, 200, 200, 784]
    assert widths(TwoLayerEncoder(two, data, 50)) == [200, 200, 2 * 100, 100, 100, 2 * 50]


def test_the_discrete_models_are_normalised():
    net = SigmoidBeliefNet(Dataset(BITS).summary, D=2)
    states = torch.tensor(list(itertools.product(range(4), repeat=3))).T
    total = net.log_joint((BITS[states[0]], BITS[states[1]]), BITS[states[2]]).exp().sum()
    assert total.item() == pytest.approx(1, abs=1e-5)
    x, z = torch.arange(-50.0, 250)[:, None], torch.arange(20)[:, None].expand(20, 300)
    assert Mixture().log_joint(z, x).exp().sum().item() == pytest.approx(1, abs=1e-5)


def test_outputs_are_in_the_datas_units_and_skip_missing_cells():
    x = torch.tensor([[0.0, 100.0], [1.0, 300.0], [math.nan, 260.0], [1.0, math.nan]])
    outputs, decoded = Outputs(Dataset(x).summary), torch.randn(3, 4, 2)
    mean, sd = outputs.mean(decoded), outputs.noise()[1] * x[:3, 1].std(correction=0)
    binary = Bernoulli(mean[..., 0], validate_args=False).log_prob(x[:, 0])
    numeric = Normal(mean[..., 1], sd, validate_args=False).log_prob(x[:, 1])
    torch.testing.assert_close(
        outputs.log_prob(decoded, x), binary.nan_to_num() + numeric.nan_to_num()
    )


def test_dreams_follow_each_models_own_joint():
    """Under the model's own draws, the score of log_joint has mean zero."""
    data = Dataset(torch.cat([BITS, torch.randn(4, 1)], 1)).summary
    models = [VAE(data, 2, 4), TwoLayerVAE(data, 2, 3, 4), SigmoidBeliefNet(data, 2)]
    for model in (*models, Factor(data, 2), Mixture(4), Gaussian(2, 1, 0, 0.9, 0.5, learn=True)):
        with torch.no_grad():
            z, x = model.sample_joint(200_000)
        trained = [p for p in model.parameters() if p.requires_grad]
        scores = torch.autograd.grad(model.log_joint(z, x).mean(), trained, materialize_grads=True)
        assert max(score.abs().max() for score in scores) < 0.03, type(model).__name__
