"""Small models, and the comparison of a posterior with an exact one."""

import math

import torch
from torch.distributions import MultivariateNormal, Normal

import apis_torch as apis

F32, F64 = torch.float32, torch.float64
NAN = math.nan
ERRORS = 5  # a correct value misses by this many standard errors less than once in a million
ORACLE_ERROR = 0.003  # of a mean by quadrature, in standard deviations
DTYPES = [F32, F64]
METHODS = {"auto": apis.Auto(), "paper": apis.Paper(learning_rate=0.3, iterations=10)}


class Scalar(apis.Model):
    """One Ornstein-Uhlenbeck state, of which any part can be replaced by a function of x."""

    def __init__(
        self,
        start=lambda zero: Normal(zero, 1.0),
        drift=lambda x: -0.5 * x,
        noise=lambda x: 1.0,
        law=lambda x: Normal(x, 0.5),
        dtype=F64,
    ):
        super().__init__()
        self.parts = {"start": start, "drift": drift, "noise": noise, "law": law}
        self.register_buffer("zero", torch.zeros(1, dtype=dtype))

    def initial(self):
        return self.parts["start"](self.zero)

    def drift(self, t, x):
        return self.parts["drift"](x)

    def diffusion(self, t, x):
        return self.parts["noise"](x)

    def observation(self, t, x):
        return self.parts["law"](x)


NOISES = {
    "diagonal": [0.9, 0.5],
    "general": [[0.8, 0.3], [-0.4, 0.6]],
    "singular": [[0.0], [0.9]],
    "wide": [[0.5, 0.3, 0.4], [-0.4, 0.6, 0.1]],
    "silent state": [0.0, 0.9],
}


class Plane(apis.Model):
    """Two linear states and two channels. No matrix is symmetric, so a transposition shows."""

    def __init__(self, noise="general", *, correlated=False, known_start=False, dtype=F64):
        super().__init__()
        tensors = {
            "start": [0.5, -0.3],
            "start_root": [[0.8, 0.0], [0.3, 0.6]],
            "matrix": [[-0.3, 1.0], [-0.6, -0.5]],
            "noise": NOISES[noise],
            "view": [[1.0, 0.0], [0.5, -1.0]],
            "error_root": [[0.6, 0.0], [0.55, 0.4]],
        }
        for name, values in tensors.items():
            self.register_buffer(name, torch.tensor(values, dtype=dtype))
        self.noise_type = "general" if self.noise.ndim == 2 else "diagonal"
        self.correlated, self.known_start = correlated, known_start

    def initial(self):
        if self.known_start:
            return self.start
        return MultivariateNormal(self.start, scale_tril=self.start_root)

    def drift(self, t, x):
        return x @ self.matrix.T + 0.5 * torch.sin(3 * t)

    def diffusion(self, t, x):
        return self.noise

    def observation(self, t, x):
        if self.correlated:
            return MultivariateNormal(x @ self.view.T, scale_tril=self.error_root)
        return Normal(x @ self.view.T, 0.7)


def plane_data():
    values = [[1.2, 0.9], [0.3, 1.1], [0.9, -0.2], [-0.3, -0.6]]
    return apis.Observations([0.0, 0.35, 0.6, 1.2], values)


def scalar_data():
    return apis.Observations([0.0, 0.4, 1.0, 1.3], [0.8, 1.5, -0.4, 0.3])


def assert_exact(post, exact, *, slack=0.0, largest_error=0.1, spread_error=0.0):
    """The evidence, mean and spread agree within the Monte Carlo error, and that error is small.

    `slack` is the oracle's own error, in nats and in posterior standard deviations. `spread_error`
    is the relative Monte Carlo error of the spread, where heavy tails make it exceed the mean's.
    """
    assert post.reliable, post.warnings
    assert torch.equal(post.times, exact.times)
    eps = torch.finfo(post.mean.dtype).eps
    mean, std, error = (x.to("cpu", F64) for x in (post.mean, post.std, post.mean_error))
    truth, spread, evidence = exact.mean.detach(), exact.std.detach(), exact.log_evidence.item()

    assert post.log_evidence_error < largest_error
    rounding = 100 * eps * (1 + abs(evidence))
    assert abs(post.log_evidence - evidence) <= ERRORS * post.log_evidence_error + slack + rounding

    rounding = 10 * eps * (1 + truth.abs())
    assert (error <= 2 * largest_error * spread + rounding).all()
    allowed = ERRORS * error + max(slack, ORACLE_ERROR) * spread + rounding
    assert ((mean - truth).abs() / allowed).max() <= 1
    # Antithetic partners share their square, and tails heavier than a Gaussian's add to its error.
    error = torch.maximum(error, spread / math.sqrt(post.particles))
    error = torch.maximum(error, spread * spread_error)
    allowed = ERRORS * error + slack * spread + rounding
    assert ((std - spread).abs() / allowed).max() <= 1.5


def assert_probability(post, event, truth):
    """P(event) at the last time, within the error of that many independent draws."""
    found = post.expectation(lambda x: event(x[-1, :, 0])).item()
    effective = 1 / post.weights.square().sum().item()
    assert abs(found - truth) <= ERRORS * math.sqrt(truth * (1 - truth) / effective)


class Bare(apis.Model):
    """As in the README: no tensor is registered, and constants are made on the spot."""

    def initial(self):
        return Normal(torch.tensor([0.0]), 1.0)

    def drift(self, t, x):
        return -x * torch.tensor([0.5])

    def diffusion(self, t, x):
        return [0.7]

    def observation(self, t, x):
        return Normal(x, 0.5)
