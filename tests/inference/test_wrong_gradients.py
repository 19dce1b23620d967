"""What would get a wrong gradient is refused, and each refusal's cure gives the exact one."""

import math

import pytest
import torch
from torch import distributions as D
from torch import nn
from torch.distributions import transforms as T

import aisle
from aisle import estimators

ROWS = 4000


@pytest.fixture(autouse=True)
def seeded_in_float32():
    torch.set_default_dtype(torch.float32)  # the folder's fixture restores it
    torch.manual_seed(0)


def leaf(*values):
    return torch.tensor(values).squeeze().requires_grad_()


def ascent(log_joint, q, parameter, **options):
    return -torch.autograd.grad(aisle.estimate(log_joint, q, **options).loss, parameter)[0]


class TestSharedParameters:
    """z ~ N(w, 1) and x = 2 ~ N(z, 1), so the evidence's slope at w = 0.5 is (2 − w) / 2."""

    def slope(self, detach=False, **options):
        w = leaf(0.5)
        q = D.Normal((w.detach() if detach else w).expand(500), 1.5)

        def log_joint(z):
            return D.Normal(w, 1.0).log_prob(z) + D.Normal(z, 1.0).log_prob(torch.tensor(2.0))

        return ascent(log_joint, q, w, K=256, **options).item()

    @pytest.mark.parametrize(
        "options",
        [
            {},
            {"estimator": "rws"},
            {"estimator": "aisle_chi2"},
            {"estimator": "iwae_dreg", "ess_target": 0.5},
        ],
    )
    def test_two_objectives_are_refused(self, options):
        with pytest.raises(ValueError, match=r"uses a parameter of the model.*iwae_dreg"):
            self.slope(**options)

    @pytest.mark.parametrize(
        "cure", [{"detach": True}, {"estimator": "iwae_dreg"}, {"estimator": "vimco"}]
    )
    def test_each_cure_is_exact(self, cure):
        assert self.slope(**cure) == pytest.approx(0.75, abs=0.02)

    def test_a_later_layer_is_seen(self):
        w = leaf(1.0)
        q = aisle.Layered(D.Normal(leaf(0.0), 1.0), lambda z: D.Normal(w * z[0], 1.0))
        with pytest.raises(ValueError, match="uses a parameter of the model"):
            aisle.estimate(lambda z: -(z[0] ** 2) - (z[1] - w * z[0]) ** 2, q, K=4)

    def test_different_entries_of_one_tensor_are_not_shared(self):
        both = leaf(0.5, 1.25)

        def log_joint(z):
            return D.Normal(both[0], 1.0).log_prob(z) + D.Normal(z, 1.0).log_prob(torch.tensor(2.0))

        q = D.Normal(both[1].expand(ROWS), 0.5**0.5)  # the posterior
        assert ascent(log_joint, q, both, K=8).tolist() == pytest.approx([0.75, 0], abs=0.02)


def exponential(z, floor=-math.inf):
    return torch.where(z > 0, -z, floor)


class TestHardEdge:
    """The target is Exp(1), whose mean is 1. So KL(π‖q) has no slope in q's mean there."""

    @pytest.mark.parametrize("floor", [-math.inf, -1e9, -69.0])
    @pytest.mark.parametrize(("K", "rows"), [(16, ()), (1, (100,)), (64, (500,))])
    @pytest.mark.parametrize("estimator", ["aisle_kl", "iwae", "iwae_dreg"])
    def test_a_path_is_refused(self, estimator, K, rows, floor):
        q = D.Normal(leaf(1.0).expand(rows), 1.0)
        with pytest.raises(ValueError, match=r"drops to zero at an edge.*rws"):
            aisle.estimate(lambda z: exponential(z, floor), q, K=K, estimator=estimator)

    def test_the_score_is_exact(self):
        mean = leaf(1.0)
        q = D.Normal(mean.expand(500), 3.0)
        assert ascent(exponential, q, mean, K=512, estimator="rws") == pytest.approx(0, abs=0.002)

    def test_the_models_support_is_exact(self):
        rate = leaf(0.5)  # KL(π‖q) = rate − log rate − 1
        q = D.Exponential(rate.expand(500))
        assert ascent(exponential, q, rate, K=512) == pytest.approx(1 / 0.5 - 1, abs=0.02)

    def test_an_overflow_is_no_edge(self):
        result = aisle.estimate(
            lambda z: -(40 * z).exp() - z**2, D.Normal(leaf(0.0).expand(100), 1.0), K=64
        )
        assert result.log_weights.isneginf().any()
        assert result.loss.isfinite()

    @pytest.mark.parametrize("where", [lambda: 3, lambda: int(torch.randint(16, ()))])
    def test_a_stray_particle_is_no_edge(self, where):
        def log_joint(z):
            return (-(z**2)).index_fill(0, torch.tensor(where()), -math.inf)

        assert aisle.estimate(log_joint, D.Normal(leaf(0.0), 1.0), K=16).loss.isfinite()

    def test_a_density_that_fades_to_its_edge_is_exact(self):
        mean = leaf(3.0)  # Gamma(4, 1) has the mean 4

        def log_joint(z):
            return torch.where(z > 0, 3 * z.abs().log() - z, -math.inf)

        q = D.Normal(mean.expand(500), 4.0)
        assert ascent(log_joint, q, mean, K=512) == pytest.approx((4 - 3) / 16, abs=0.01)

    def test_the_search_leaves_the_random_numbers_alone(self):
        def after(log_joint):
            torch.manual_seed(0)
            aisle.estimate(log_joint, D.Normal(leaf(0.0).expand(100), 1.0), K=64)
            return torch.rand(())

        assert after(lambda z: -(40 * z).exp()) == after(lambda z: -(z**2))

    def test_a_steep_density_starts_no_search(self):
        calls = []
        aisle.estimate(lambda z: calls.append(1) or -1e6 * z**2, D.Normal(leaf(0.0), 1.0), K=8)
        assert len(calls) == 1

    def test_the_search_leaves_what_log_joint_keeps_and_counts(self):
        kept, norm, w = {}, nn.BatchNorm1d(1), leaf(1.0)

        def log_joint(z):
            kept.update(z=z, penalty=(w - 3) ** 2)
            return -(40 * z).exp() + 0 * norm(torch.eye(2, 1)).sum()

        result = aisle.estimate(log_joint, D.Normal(leaf(0.0).expand(100), 1.0), K=64)
        assert torch.equal(kept["z"], result.particles) and norm.num_batches_tracked == 1
        assert torch.autograd.grad(kept["penalty"], w)[0] == -4

    def test_an_edge_that_the_model_moves_is_refused_and_its_cure_is_exact(self):
        top = leaf(2.0)  # z ~ U(0, top) and 1.8 ~ N(z, 1)
        noise = D.Normal(1.8, 1.0)

        def moving(z):
            return D.Uniform(0.0, top, validate_args=False).log_prob(z) + noise.log_prob(z)

        with pytest.raises(ValueError, match="moves with a parameter"):
            aisle.estimate(moving, D.Normal(leaf(1.0), 1.0), K=64, estimator="rws")
        exact = ((noise.cdf(top) - noise.cdf(torch.tensor(0.0))) / top).log()

        def fixed(u):
            return torch.where((u > 0) & (u < 1), noise.log_prob(top * u), -math.inf)

        found = ascent(fixed, D.Normal(leaf(0.5).expand(200), 0.5), top, K=256, estimator="rws")
        assert found == pytest.approx(torch.autograd.grad(exact, top)[0].item(), abs=0.01)

    @pytest.mark.parametrize("level", ["global", "local"])
    def test_a_hierarchy_is_refused(self, level):
        with pytest.raises(ValueError, match="drops to zero at an edge"):
            aisle.estimate_hierarchy(
                exponential if level == "global" else lambda g: -(g**2),
                D.Normal(leaf(1.0), 1.0),
                lambda z, g: exponential(z) if level == "local" else -(z**2),
                lambda g: D.Normal(leaf(1.0).expand(len(g), 3), 1.0),
            )

    def test_a_filter_is_refused(self):
        mean = leaf(1.0)
        with pytest.raises(ValueError, match=r"drops to zero at an edge.*rws"):
            aisle.estimate_sequence(
                lambda t, z: D.Normal(torch.zeros(5), 1.0),
                lambda t, z: exponential(z),
                lambda t, z: D.Normal(mean.expand(5), 1.0),
                length=3,
                K=16,
            )

    def test_the_check_finds_an_edge_that_the_model_moves(self):
        top, mean = leaf(1.0), leaf(0.5)

        def loss_for(estimator, moves):
            def log_joint(z):
                return torch.where(z < (top if moves else 1.0), -(z**2) - top, -math.inf)

            return aisle.estimate(
                log_joint, D.Normal(mean.expand(50), 1.0), K=8, estimator=estimator
            ).loss

        assert aisle.check_gradients(lambda e: loss_for(e, False), [top, mean], "rws") == []
        (found,) = aisle.check_gradients(lambda e: loss_for(e, True), [top, mean], "rws")
        assert "moves with its parameters" in found


def transformed(base, *transforms):
    return D.TransformedDistribution(base, list(transforms))


def truncated(normal):
    mass = D.Uniform(normal.cdf(torch.tensor(0.0)), normal.cdf(torch.tensor(1.0)))
    return transformed(mass, T.CumulativeDistributionTransform(normal).inv)


def unit(w):
    return D.Uniform(-torch.ones_like(w), 1.0)


MOVING = {
    "plain": lambda w: D.Uniform(-w, w),
    "transformed": lambda w: transformed(unit(w), T.AffineTransform(0.0, w)),
    "twice": lambda w: transformed(
        transformed(unit(w), T.AffineTransform(0.0, w)), T.AffineTransform(0.0, 1.0)
    ),
}


class TestMovingSupport:
    """The ELBO of U(−w, w) for N(0, 1) has the slope 1 / w − w / 3."""

    @pytest.mark.parametrize("estimator", ["aisle_kl", "elbo", "rws", "vimco"])
    @pytest.mark.parametrize("form", MOVING)
    def test_it_is_refused(self, form, estimator):
        with pytest.raises(ValueError, match=r"support moves.*iwae"):
            aisle.estimate(lambda z: -(z**2) / 2, MOVING[form](leaf(2.0)), K=4, estimator=estimator)

    @pytest.mark.parametrize(
        "cure", [{"estimator": "iwae", "K": 1}, {"estimator": estimators.vr_iwae(1.0), "K": 4}]
    )
    @pytest.mark.parametrize("form", MOVING)
    def test_each_cure_is_exact(self, form, cure):
        w = leaf(2.0)
        found = ascent(lambda z: -(z**2) / 2, MOVING[form](w.expand(10 * ROWS)), w, **cure)
        assert found == pytest.approx(1 / 2 - 2 / 3, abs=0.01)

    @pytest.mark.parametrize(
        "moved",
        [
            lambda w: D.Pareto(w, 3.0),
            lambda w: transformed(D.Exponential(1.0), T.AffineTransform(w, 1.0)),
            lambda w: D.Independent(transformed(unit(w.expand(3)), T.AffineTransform(w, 1.0)), 1),
            lambda w: aisle.Layered(D.Normal(0.0, 1.0), lambda z: D.Uniform(z[0], z[0] + w)),
        ],
    )
    def test_other_forms_are_refused(self, moved):
        with pytest.raises(ValueError, match="support moves"):
            aisle.estimate(lambda z: torch.zeros(4), moved(leaf(2.0)), K=4)

    @pytest.mark.parametrize(
        "fixed",
        [
            lambda w: D.Gumbel(w, w),
            lambda w: D.Weibull(w, w),
            lambda w: D.HalfNormal(w),
            lambda w: transformed(D.LogNormal(0.0, 0.5), T.AffineTransform(w, 1.0)),
            lambda w: truncated(D.Normal(0.15 * w, 0.2)),
            lambda w: truncated(D.Normal(0.25 * w, 0.075 * w)),
            lambda w: D.Kumaraswamy(w, w),
            lambda w: transformed(D.Exponential(1.0), T.AffineTransform(0.0, w)),
            lambda w: transformed(
                D.Uniform(0.0, 1.0), T.SigmoidTransform().inv, T.AffineTransform(w, w)
            ),
            lambda w: aisle.Layered(D.LogNormal(w, 1.0), lambda z: D.Uniform(0.0, z[0])),
        ],
    )
    def test_a_fixed_support_is_not_refused(self, fixed):
        w = leaf(2.0)
        assert ascent(lambda z: torch.zeros(4), fixed(w), w, K=4).isfinite()


class TestBatchNorm:
    def loss(self, norm, estimator="aisle_kl", K=4):
        def log_joint(z):
            return -norm(z.flatten(0, 1)).view(z.shape).square().sum((-1, -2))

        q = D.Independent(D.Normal(leaf(0.0).expand(8, 2, 3), 1.0), 2)
        return aisle.estimate(log_joint, q, K=K, estimator=estimator).loss

    @pytest.mark.parametrize("estimator", ["aisle_kl", "iwae", "rws"])
    def test_over_the_draws_it_is_refused(self, estimator):
        with pytest.raises(ValueError, match=r"batch norm.*LayerNorm"):
            self.loss(nn.BatchNorm1d(2), estimator)

    @pytest.mark.parametrize("estimator", ["aisle_kl", "rws"])
    @pytest.mark.parametrize(
        "norm", [nn.BatchNorm1d(2).eval(), nn.LayerNorm(3), nn.InstanceNorm1d(2, affine=True)]
    )
    def test_other_norms_pass_the_check(self, norm, estimator):
        assert self.loss(norm, estimator).isfinite()
        assert aisle.check_gradients(lambda e: self.loss(norm, e), norm, estimator) == []

    @pytest.mark.parametrize("estimator", ["aisle_kl", "rws"])
    def test_over_the_data_it_is_not(self, estimator):
        norm, x = nn.BatchNorm1d(1), torch.randn(8, 1)
        q = D.Normal(leaf(0.0).expand(1), 1.0)
        assert aisle.estimate(
            lambda z: -((z - norm(x)[:, 0]) ** 2).sum(-1, keepdim=True), q, K=4, estimator=estimator
        ).loss.isfinite()

    def test_a_filter_is_refused(self):
        norm = nn.BatchNorm1d(1)
        with pytest.raises(ValueError, match="batch norm"):
            aisle.estimate_sequence(
                lambda t, z: D.Normal(torch.zeros(5), 1.0),
                lambda t, z: -norm(z.reshape(-1, 1)).view(z.shape).square(),
                None,
                length=3,
                K=4,
            )

    @pytest.mark.parametrize("layer", [nn.BatchNorm1d(1), nn.Dropout()])
    def test_annealing_refuses_a_model_in_training_mode(self, layer):
        layer.float()

        def log_joint(z):
            return D.Normal(0.0, 1.0).log_prob(layer(z[:, None])[:, 0])

        with pytest.raises(ValueError, match="evaluation mode"):
            aisle.anneal(log_joint, D.Normal(0.0, 2.0), steps=5)
        layer.eval().apply(lambda m: getattr(m, "reset_running_stats", int)())
        found = aisle.anneal(log_joint, D.Normal(0.0, 2.0), K=200, steps=10, leapfrogs=2)
        assert found.log_evidence == pytest.approx(0, abs=0.1)


class TestStraightThrough:
    """z ~ Bernoulli(0.2) and 1 ~ N(z, 1). The ELBO's slope in q's logit l is p (1 − p) (Δ − l)."""

    def log_joint(self, z):
        return D.Bernoulli(0.2).log_prob(z) + D.Normal(z, 1.0).log_prob(torch.tensor(1.0))

    @pytest.mark.parametrize("estimator", ["aisle_kl", "rws", "vimco"])
    def test_it_is_refused(self, estimator):
        relaxed = pytest.importorskip("pyro.distributions").RelaxedBernoulliStraightThrough
        q = relaxed(torch.tensor(0.5), logits=leaf(1.0))
        with pytest.raises(ValueError, match=r"straight-through.*Bernoulli"):
            aisle.estimate(self.log_joint, q, K=4, estimator=estimator)

    def test_the_bridge_refuses_it(self):
        pyro = pytest.importorskip("pyro")
        from aisle.pyro import ELBO

        def guide():
            relaxed = pyro.distributions.RelaxedBernoulliStraightThrough
            pyro.sample("z", relaxed(torch.tensor(0.5), logits=leaf(1.0)))

        with pytest.raises(ValueError, match="straight-through"):
            ELBO(4, "vimco").loss(
                lambda: pyro.sample("z", pyro.distributions.Bernoulli(0.2)), guide
            )

    def test_the_cure_is_exact(self):
        logit = leaf(1.0)
        posterior = torch.tensor(math.log(0.2 / 0.8) + 0.5).sigmoid()
        q = D.Bernoulli(logits=logit.expand(500))
        found = ascent(self.log_joint, q, logit, K=512, estimator="rws")
        assert found == pytest.approx((posterior - logit.sigmoid()).item(), abs=0.005)


@pytest.mark.parametrize("place", ["first", "later", "nested"])
def test_a_sparse_layer_gets_the_gradient_that_it_would_alone(place):
    concentration = torch.full((300, 3), 0.05, requires_grad=True)
    target = D.Dirichlet(torch.full((3,), 0.001))
    whole = aisle.estimate(
        target.log_prob, D.Dirichlet(concentration), K=64, estimator="aisle_chi2"
    )
    (alone,) = torch.autograd.grad(whole.losses.sum(), concentration)
    assert alone.isfinite().all()

    class Constant:  # it draws no random number, so both proposals get the same draws
        def rsample(self, shape):
            return torch.zeros(*shape, 300)

        def log_prob(self, z):
            return z

    def sparse(z):
        assert z[0].dtype == torch.float32
        return D.Dirichlet(concentration.expand(64, -1, -1))

    q, pick = {
        "first": (aisle.Layered(D.Dirichlet(concentration)), lambda z: z[0]),
        "later": (aisle.Layered(Constant(), sparse), lambda z: z[1]),
        "nested": (aisle.Layered(a=aisle.Layered(D.Dirichlet(concentration))), lambda z: z["a"][0]),
    }[place]
    torch.manual_seed(0)
    result = aisle.estimate(lambda z: target.log_prob(pick(z)), q, K=64, estimator="aisle_chi2")
    assert pick(result.particles).dtype == torch.float32
    torch.testing.assert_close(
        torch.autograd.grad(result.losses.sum(), concentration)[0], alone, rtol=1e-4, atol=1e-4
    )


def test_a_coarse_density_is_refused():
    q = D.Normal(leaf(0.0), 1.0)
    with pytest.raises(ValueError, match=r"bfloat16.*\.float\(\)"):
        aisle.estimate(lambda z: (-100 - z**2).bfloat16(), q, K=4)
