"""Gradients built from their definition, one particle at a time, with none of aisle's code."""

import torch


def _vimco(w):
    K, scores = len(w), []
    for k in range(K):
        others = torch.cat([w[:k], w[k + 1 :]])
        replaced = (others.sum() + others.prod() ** (1 / (K - 1))) / K
        scores.append(w.mean().log() - w[k] / w.sum() - (replaced.log() if replaced > 0 else 0))
    return torch.stack(scores)


# name: (v, K, w) -> (p, s)
COEFFICIENTS = {
    "iwae": lambda v, K, w: (v, -v),
    "iwae_stl": lambda v, K, w: (v, 0 * v),
    "aisle_kl": lambda v, K, w: (v, 0 * v),
    "iwae_dreg": lambda v, K, w: (v**2, 0 * v),
    "aisle_chi2": lambda v, K, w: (2 * K * v**2, 0 * v),
    "rws_dreg": lambda v, K, w: (v * (1 - v), 0 * v),
    "rws": lambda v, K, w: (0 * v, v),
    "aisle_kl_norep": lambda v, K, w: (0 * v, v),
    "aisle_chi2_norep": lambda v, K, w: (0 * v, K * v**2),
    "exclusive_kl": lambda v, K, w: (0 * v + 1 / K, 0 * v),
    "reinforce": lambda v, K, w: (0 * v, w.mean().log() - v),
    "vimco": lambda v, K, w: (0 * v, _vimco(w)),
}
NINE = list(COEFFICIENTS)[:9]
NO_RSAMPLE = ["rws", "aisle_kl_norep", "aisle_chi2_norep", "reinforce", "vimco"]


def _leaves(z):
    return [z] if torch.is_tensor(z) else list(z.values() if isinstance(z, dict) else z)


def _rebuild(z, leaves):
    if torch.is_tensor(z):
        return leaves[0]
    return dict(zip(z, leaves, strict=True)) if isinstance(z, dict) else tuple(leaves)


def _jacobian(output, inputs, direction=None):
    if not output.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    return torch.autograd.grad(output, inputs, direction, retain_graph=True, materialize_grads=True)


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors])


def explicit_gradient(log_joint, log_q, z, parameters, rule, exponent=1.0, raw_theta=False):
    """The loss's gradient for draws `z`, which carry their dependence on the parameters."""
    rule = COEFFICIENTS.get(rule, rule)
    held = [leaf.detach().requires_grad_(leaf.requires_grad) for leaf in _leaves(z)]
    gamma, q = (density(_rebuild(z, held)) for density in (log_joint, log_q))
    K = len(q)
    gamma, q = gamma.reshape(K, -1), q.reshape(K, -1)
    total = 0
    for n in range(q.shape[1]):
        log_w = (gamma - q)[:, n].detach()
        v = (exponent * log_w).softmax(0)
        p, s = rule(v, K, (exponent * log_w).exp())
        for k in range(K):
            for_theta = log_w.softmax(0)[k] if raw_theta else v[k]
            total = total + for_theta * flat(_jacobian(gamma[k, n], parameters))
            total = total + s[k] * flat(_jacobian(q[k, n], parameters))
            for leaf, draw in zip(held, _leaves(z), strict=True):
                if p[k] != 0 and draw.requires_grad:
                    (along_z,) = _jacobian(gamma[k, n] - q[k, n], [leaf])
                    total = total + p[k] * flat(_jacobian(draw, parameters, along_z))
    return -total / q.shape[1]


def gradient_of(loss, parameters):
    return flat(torch.autograd.grad(loss, list(parameters), materialize_grads=True))


class Replayed:
    """A Normal proposal that always uses the same noise."""

    has_rsample = True

    def __init__(self, mean, scale, noise):
        self.normal = torch.distributions.Normal(mean, scale, validate_args=False)
        self.noise = noise

    def rsample(self, shape):
        return self.normal.loc + self.normal.scale * self.noise

    def log_prob(self, z):
        return self.normal.log_prob(z).sum(-1)
