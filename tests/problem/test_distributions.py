"""Every distribution that torch exports, as a likelihood and as a start, against quadrature."""

import inspect
import math
from functools import partial

import pytest
import torch
from exactness import ERRORS, F64, Scalar, assert_exact
from oracles import quadrature
from torch import distributions as dists

import apis_torch as apis

EXPORTED = [
    name
    for name in dists.__all__
    if inspect.isclass(kind := getattr(dists, name))
    and issubclass(kind, dists.Distribution)
    and kind not in (dists.Distribution, dists.ExponentialFamily)
]
TIMES, CELLS = [0.0, 0.5, 1.0], 2000


@pytest.fixture(autouse=True)
def in_float64():
    """Torch's GeneralizedPareto works only in the default dtype."""
    torch.set_default_dtype(F64)
    yield
    torch.set_default_dtype(torch.float32)


def number(value):
    return torch.tensor(value, dtype=F64)


def pair(x):
    return torch.cat([x, -x / 2], -1)


def outliers(x):
    shares = dists.Categorical(number([0.8, 0.2]))
    return dists.MixtureSameFamily(shares, dists.Normal(x[..., None], number([0.5, 2.0])))


class Delayed(dists.TransformedDistribution):
    """The law of `delayed`, with its true support."""

    def __init__(self, x):
        self.x = x
        super().__init__(dists.Exponential(1 + 0 * x), dists.AffineTransform(x, 1))

    @property
    def support(self):
        return dists.constraints.greater_than_eq(self.x)


def delayed(x):
    return dists.TransformedDistribution(dists.Exponential(1 + 0 * x), dists.AffineTransform(x, 1))


REAL, POSITIVE, UNIT, COUNT = [0.8, -0.3, 0.4], [1.6, 0.7, 2.2], [0.7, 0.3, 0.6], [2, 0, 3]
PAIRS, SHARES = [[0.8, 0.1], [-0.3, 0.5], [0.4, -0.9]], [[0.7, 0.3], [0.2, 0.8], [0.6, 0.4]]
ONE_HOT, COVARIANCE = [[1, 0], [0, 1], [1, 0]], number([[1.0, 0.4], [0.4, 0.8]])
# For each, its law given the state `(..., 1)`, and three rows.
LAWS = {
    "Bernoulli": (lambda x: dists.Bernoulli(logits=x), [1, 0, 1]),
    "Beta": (lambda x: dists.Beta(1 + x.exp(), 2.0), UNIT),
    "Binomial": (lambda x: dists.Binomial(4, logits=x), COUNT),
    "Categorical": (lambda x: dists.Categorical(logits=pair(x)[..., None, :]), [1, 0, 1]),
    "Cauchy": (lambda x: dists.Cauchy(x, 0.7), REAL),
    "Chi2": (lambda x: dists.Chi2(2 + x.exp()), POSITIVE),
    "ContinuousBernoulli": (lambda x: dists.ContinuousBernoulli(logits=2 * x + 1), UNIT),
    "Dirichlet": (lambda x: dists.Dirichlet(1 + pair(x).exp()), SHARES),
    "Exponential": (lambda x: dists.Exponential(x.exp()), POSITIVE),
    "FisherSnedecor": (lambda x: dists.FisherSnedecor(3 + x.exp(), 6.0), POSITIVE),
    "Gamma": (lambda x: dists.Gamma(2.0, x.exp()), POSITIVE),
    "GeneralizedPareto": (lambda x: dists.GeneralizedPareto(x, 1.0, 0.2), POSITIVE),
    "Geometric": (lambda x: dists.Geometric(logits=x), COUNT),
    "Gumbel": (lambda x: dists.Gumbel(x, 1.0), REAL),
    "HalfCauchy": (lambda x: dists.HalfCauchy(x.exp()), POSITIVE),
    "HalfNormal": (lambda x: dists.HalfNormal(x.exp()), POSITIVE),
    "Independent": (lambda x: dists.Independent(dists.Laplace(pair(x), 1.0), 1), PAIRS),
    "InverseGamma": (lambda x: dists.InverseGamma(3.0, x.exp()), POSITIVE),
    "Kumaraswamy": (lambda x: dists.Kumaraswamy(1 + x.exp(), 2.0), UNIT),
    "LKJCholesky": (lambda x: dists.LKJCholesky(2, x[..., 0].exp()), PAIRS),
    "Laplace": (lambda x: dists.Laplace(x, 0.7), REAL),
    "LogNormal": (lambda x: dists.LogNormal(x, 0.7), POSITIVE),
    "LogisticNormal": (lambda x: dists.LogisticNormal(x, 0.7), SHARES),
    "LowRankMultivariateNormal": (
        lambda x: dists.LowRankMultivariateNormal(
            pair(x), COVARIANCE[:, :1].to(x), COVARIANCE[0].to(x)
        ),
        PAIRS,
    ),
    "MixtureSameFamily": (outliers, [0.3, 4.0, 0.1]),
    "Multinomial": (lambda x: dists.Multinomial(3, logits=pair(x)), [[2, 1], [0, 3], [1, 2]]),
    "MultivariateNormal": (lambda x: dists.MultivariateNormal(pair(x), COVARIANCE.to(x)), PAIRS),
    "NegativeBinomial": (lambda x: dists.NegativeBinomial(3.0, logits=x), COUNT),
    "Normal": (lambda x: dists.Normal(x, 0.7), REAL),
    "OneHotCategorical": (lambda x: dists.OneHotCategorical(logits=pair(x)), ONE_HOT),
    "OneHotCategoricalStraightThrough": (
        lambda x: dists.OneHotCategoricalStraightThrough(logits=pair(x)),
        ONE_HOT,
    ),
    "Pareto": (lambda x: dists.Pareto(x.exp(), 2.5), POSITIVE),
    "Poisson": (lambda x: dists.Poisson(x.exp()), COUNT),
    "RelaxedBernoulli": (lambda x: dists.RelaxedBernoulli(number(2.0), logits=x), UNIT),
    "RelaxedOneHotCategorical": (
        lambda x: dists.RelaxedOneHotCategorical(number(2.0), logits=pair(x)),
        SHARES,
    ),
    "StudentT": (lambda x: dists.StudentT(4.0, x, 0.7), REAL),
    "TransformedDistribution": (delayed, POSITIVE),
    "Uniform": (lambda x: dists.Uniform(x - 1, x + 1), REAL),
    "VonMises": (lambda x: dists.VonMises(x, 2.0), [0.8, -0.3, 0.4 + math.tau]),
    "Weibull": (lambda x: dists.Weibull(x.exp(), 1.5), POSITIVE),
    "Wishart": (lambda x: dists.Wishart(3 + x[..., 0].exp(), COVARIANCE.to(x)), PAIRS),
}
# The oracle goes by the declared support, which for the transformed law is the whole line.
FOR_THE_ORACLE = {"TransformedDistribution": Delayed}
NO_LIKELIHOOD = {"LKJCholesky": "draws are matrices", "Wishart": "draws are matrices"}
NO_START = {"LKJCholesky": r"shape \(n,\)", "Wishart": r"shape \(n,\)", "Categorical": "int64"}


def test_none_is_left_out():
    assert set(EXPORTED) <= set(LAWS)


@pytest.mark.parametrize("name", EXPORTED)
def test_as_a_likelihood(name, smooth):
    law, rows = LAWS[name]
    model, data = Scalar(law=law), apis.Observations(TIMES, rows)
    if name in NO_LIKELIHOOD:
        with pytest.raises(apis.InputError, match=f"{name}.*{NO_LIKELIHOOD[name]}"):
            smooth(model, data, dt=0.5)
        return
    post = smooth(model, data, dt=0.5, particles=4000)
    points = 4000 if name == "Pareto" else 1200  # its density is highest at its edge
    exact = quadrature(Scalar(law=FOR_THE_ORACLE.get(name, law)), data, 0.5, None, (-6, 6), points)
    assert_exact(post, exact, slack=0.01)  # a cell's width, at the edge of a support

    # New data at the last row, beside torch's own draws on the oracle's states.
    with torch.random.fork_rng():
        torch.manual_seed(0)
        x = exact.points[-1][torch.multinomial(exact.marginals[-1], 2000, replacement=True), None]
        given = law(x)
        expected = given.expand(given.batch_shape).sample().view(2000, -1).double().atan()
    future = post.forecast([1.0, 1.5], particles=2000, seed=0)
    assert future.reliable and future.observations.draws.isfinite().all()
    error = expected.std(0) * math.sqrt(2 / 2000 + 1 / (post.ess * post.particles))
    for draws in (post.predictive(2000, seed=0).draws[-1], future.observations.draws[0]):
        assert ((draws.atan().mean(0).cpu() - expected.mean(0)).abs() < ERRORS * error).all()
    assert (
        post.residuals().abs().max() < 4 and post.residuals(sampled=True, seed=0).isfinite().all()
    )
    assert future.plot().axes


def places(law):
    """Points `(P, n)` that cover the law, and the volume that each stands for."""
    line = (torch.arange(CELLS, dtype=F64) + 0.5) / CELLS
    whole = torch.arange(60, dtype=F64)
    support = getattr(law.support, "base_constraint", law.support)
    if isinstance(law, dists.VonMises):
        return math.tau * (line[:, None] - 0.5), math.tau / CELLS
    if support is dists.constraints.simplex:
        return torch.stack([line, 1 - line], 1), 1 / CELLS
    if support.is_discrete:
        return (torch.cartesian_prod(whole, whole) if law.event_shape else whole[:, None]), 1.0
    if law.event_shape:
        return torch.cartesian_prod(*[torch.linspace(-10, 10, 501, dtype=F64)] * 2), 0.04**2
    return 20 * (line[:, None] - 0.5), 20 / CELLS


@pytest.mark.parametrize("name", EXPORTED)
def test_as_a_start(name, smooth):
    """One step of Brownian motion, after which the first state is seen."""
    law = LAWS[name][0]
    model = Scalar(law, lambda x: 0 * x, lambda x: 0.6, lambda x: dists.Normal(x[..., :1], 0.8))
    data = apis.Observations([1.0], [1.7])
    if name in NO_START:
        with pytest.raises(apis.InputError, match=rf"initial\(\).*{NO_START[name]}"):
            smooth(model, data, dt=1, t0=0)
        return
    post = smooth(model, data, dt=1, t0=0, particles=4000)
    start = FOR_THE_ORACLE.get(name, law)(model.zero)
    x, volume = places(start)
    inside = start.support.check(x).view(len(x), -1).all(1)
    x = x[inside & (x.sum(1) == 3)] if name == "Multinomial" else x[inside]
    mass = (
        volume
        * (start.log_prob(x).view(-1) + dists.Normal(x[:, 0], 1.0).log_prob(number(1.7))).exp()
    )
    mean = mass @ x / mass.sum()
    assert post.reliable and post.log_evidence_error < 0.05
    assert abs(post.log_evidence - mass.sum().log()) < ERRORS * post.log_evidence_error + 1e-3
    error = torch.maximum(post.mean_error[0], post.std[0] / math.sqrt(post.particles)).cpu()
    assert ((post.mean[0].cpu() - mean).abs() < ERRORS * error + 1e-3).all()
    assert post.forecast([2.0], particles=10, seed=0).reliable and post.residuals().isfinite().all()


def test_residuals_of_angles_wrap(smooth):
    model = Scalar(lambda zero: zero + 3.1, lambda x: 0 * x, lambda x: 1e-3, angle)
    post = smooth(model, apis.Observations([0.0, 1.0], [3.0, 3.2 - math.tau]), dt=1)
    assert post.residuals()[:, 0].tolist() == pytest.approx([-1.0, 1.0], abs=0.02)


def angle(x):
    return dists.VonMises(x, 100.0)


def test_a_multinomial_takes_its_totals_from_the_rows(smooth):
    data = apis.Observations(TIMES, [[5, 3], [0, 1], [9, 12]])
    model = Scalar(law=lambda x: dists.Multinomial(logits=pair(x)))
    post = smooth(model, data, dt=0.5)
    assert_exact(post, quadrature(model, data, 0.5))
    assert (
        post.predictive(20, seed=0).draws.sum(2).cpu() == data.values.sum(1, keepdim=True)
    ).all()


@pytest.mark.parametrize(
    "law",
    [
        lambda x: dists.Uniform(x.tanh() - 0.5, x.tanh() + 0.5),
        lambda x: delayed(x.tanh() - 1),
        lambda x: dists.Pareto(0.1 + x.sigmoid() / 10, 1.0),
        lambda x: dists.Poisson(x.exp()),
        lambda x: dists.MixtureSameFamily(
            dists.Categorical(number([0.5, 0.5])),
            dists.Uniform(pair(x.tanh())[..., None, :] - 1, 2.0),
        ),
    ],
    ids=["uniform", "transformed", "pareto", "poisson", "mixture"],
)
@pytest.mark.parametrize(  # the search for a path that lives would be long
    "call", [partial(apis.smooth, max_seconds=0.5), apis.baselines.ffbsi], ids=["smooth", "ffbsi"]
)
def test_an_impossible_row_is_named_by_its_own_time(law, call):
    values = [1.0 if law(number([0.0])).support.is_discrete else 0.3] * 9
    values[3] = -4.0
    data = apis.Observations(range(10, 19), values)
    with pytest.raises((apis.InputError, apis.SamplingError), match=r"at time 13\b"):
        call(Scalar(law=law), data, dt=0.5, particles=500, seed=0)


class Rated(Scalar):
    def observation(self, t, x, inputs):
        return self.parts["law"](x, inputs["size"])


@pytest.mark.parametrize(
    ("law", "argument"),
    [
        (dists.Normal, "scale of its Normal"),
        (lambda x, size: dists.StudentT(size, x), "df of its StudentT"),
        (lambda x, size: dists.LogNormal(x, size), "scale of its"),
        (lambda x, size: dists.Gamma(2.0, size * x.exp()), "rate of its Gamma"),
        (lambda x, size: dists.VonMises(x, size), "concentration of its VonMises"),
    ],
)
@pytest.mark.parametrize("size", [0.0, -1.0])
def test_an_invalid_argument_is_named_with_its_row_and_not_put_down_to_dt(law, argument, size):
    data = apis.Observations(range(5), [0.5] * 5, inputs={"size": [1, 1, size, 1, 1]})
    with pytest.raises((apis.InputError, apis.SamplingError)) as caught:
        apis.smooth(Rated(law=law), data, dt=0.5, particles=500, seed=0)
    message = str(caught.value)
    assert "at time 2:" in message and argument in message and "clamp_min" in message
    assert "dt" not in message
