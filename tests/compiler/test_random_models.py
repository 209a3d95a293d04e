"""Random small models from the supported operations mean the same compiled and plain."""

import random

import pytest
import torch
from chains import Chain
from exactness import F64
from kernels import assert_paths_agree, in_kernel
from torch import distributions as dists
from torch.nn import functional

import apis_torch as apis

TABLE = torch.linspace(-1, 2, 40, dtype=F64).sin()
MATRIX = TABLE[:27:3].reshape(3, 3)


def label(x, count):
    return (x.sigmoid() * (count - 0.01)).long()


def written(a, b):
    out = a.clone()
    view = out[..., 1:]
    out[..., 0] = b[..., 2]
    view.mul_(b[..., :2].tanh())
    return out


def masked(a, b):
    out = a.clone()
    out[b > 0.2] = 0.7
    return out


def solved(a, b):
    covariance = a[..., None] * a[..., None, :] + torch.eye(3, dtype=a.dtype)
    root = torch.linalg.cholesky(covariance)
    return torch.linalg.solve_triangular(root, b[..., None], upper=False)[..., 0]


# All take and give `(..., 3)` of moderate size. Some jump, which a seeded input does not straddle.
NAMED = """sin cos tanh sigmoid abs relu erf erfc atan asinh neg sign floor ceil trunc round frac
    sinc""".split()  # noqa: SIM905
ACTIVATIONS = "softplus silu gelu elu mish leaky_relu logsigmoid hardtanh softsign".split()  # noqa: SIM905
UNARY = [
    *(getattr(torch, name) for name in NAMED),
    *(getattr(functional, name) for name in ACTIVATIONS),
    *(
        lambda x, name=name: getattr(torch, name)(0.9 * x.tanh())
        for name in (
            "exp",
            "expm1",
            "exp2",
            "log1p",
            "tan",
            "sinh",
            "cosh",
            "asin",
            "acos",
            "atanh",
        )
    ),
    *(
        lambda x, name=name: getattr(torch, name)(1.1 + x.abs())
        for name in ("log", "log2", "log10", "sqrt", "rsqrt", "reciprocal", "lgamma", "acosh")
    ),
    *(
        lambda x, name=name: x - getattr(torch, name)(x.tanh(), dim=-1, keepdim=True)
        for name in ("sum", "mean", "prod", "amax", "amin", "logsumexp", "argmax", "argmin")
    ),
    *(
        lambda x, order=order: x.tanh() + torch.linalg.vector_norm(x, order, -1, True)
        for order in (0, 1, 2, 3, torch.inf, -torch.inf)
    ),
    *(lambda x, power=power: (x.cos() + 1.5) ** power for power in (-2, -0.5, 0, 0.3, 3)),
    lambda x: 1.7 ** x.tanh(),
    lambda x: torch.special.log_ndtr(x.clamp(-3, 3)),
    lambda x: x.sigmoid().logit(0.1),
    lambda x: (x - 0.05).log().nan_to_num(0.3, 1.0, -1.0).tanh(),
    lambda x: (x + 0.0137) % 0.71,
    lambda x: (x + 0.0137).fmod(-0.71),
    lambda x: (x + 0.0137) // 0.71,
    lambda x: x.round(decimals=1),
    lambda x: (x * 2.3).long().to(x.dtype) / 2,
    lambda x: (label(x, 9) // 2 - label(x, 5) % 3).to(x.dtype),
    lambda x: x.flip(-1),
    lambda x: x.roll(1, -1),
    lambda x: x[..., [2, 2, 0]],
    lambda x: functional.pad(x.diff(dim=-1), (1, 0), value=0.4),
    lambda x: x.cumsum(-1),
    lambda x: x.tanh().cumprod(-1),
    lambda x: x.softmax(-1),
    lambda x: x.log_softmax(-1),
    lambda x: x.max(-1, keepdim=True).values - x,
    lambda x: (x > 0.1).any(-1, keepdim=True) * x + (x > 0.1).all(-1, keepdim=True),
    lambda x: x @ MATRIX,
    lambda x: functional.linear(x, MATRIX, TABLE[:3]),
    lambda x: (x[..., None] * MATRIX).tril().sum(-2),
    lambda x: TABLE[label(x, 40)],
    lambda x: TABLE[:5][label(x, 5) - 5],
    lambda x: torch.bucketize(x.contiguous(), TABLE[:20:4]).to(x.dtype),
]
BINARY = [
    torch.add,
    torch.sub,
    torch.maximum,
    torch.minimum,
    torch.hypot,
    torch.logaddexp,
    torch.linalg.cross,
    written,
    masked,
    solved,
    lambda a, b: a.tanh() * b,
    lambda a, b: a / (1 + b * b),
    lambda a, b: torch.atan2(a, b.abs() + 0.1),
    lambda a, b: a.copysign(b + 0.0137),
    lambda a, b: a.lerp(b, a.sigmoid()),
    lambda a, b: a.addcmul(a.tanh(), b, value=-0.3),
    lambda a, b: a.clamp(b - 0.5, b + 0.2),
    lambda a, b: (a.cos() + 1.5) ** b.tanh(),
    lambda a, b: torch.xlogy(a.relu(), b.sigmoid()),
    lambda a, b: torch.where((a > 0.123) ^ ~(b <= -0.321), a, b),
    lambda a, b: a.masked_fill(b > 0.123, -0.4),
    lambda a, b: a.gather(-1, label(b, 3)),
    lambda a, b: torch.cat([a[..., :1], b[..., 1:]], -1),
    lambda a, b: torch.einsum("...i,ij,...j->...j", a.tanh(), MATRIX, b),
]


def test_every_operation_alone(device):
    x = torch.randn(1, 6, 200, dtype=F64, generator=torch.Generator().manual_seed(0))
    x[..., :20] = x[..., :20].round()  # ties and zeros

    def results(x):
        a, b = x[:, :3].mT, x[:, 3:6].mT
        return torch.cat([*(f(a) for f in UNARY), *(f(a, b) for f in BINARY)], -1).mT

    plain = results(x)
    fused = in_kernel(results, torch.cat([x, plain[:, 6:]], 1), device)
    wrong = ~torch.isclose(fused, plain, rtol=1e-11, atol=1e-11).view(-1, 600).all(1)
    assert not wrong.any(), wrong.nonzero()


def formula(rng, depth=3):
    """A function of a list of `(..., 3)`."""
    if depth == 0:
        place = rng.randrange(6)
        return lambda leaves: leaves[place % len(leaves)]
    count = rng.choice([1, 2])
    operation, parts = rng.choice([UNARY, BINARY][count - 1]), range(count)
    parts = [formula(rng, depth - 1) for _ in parts]
    return lambda leaves: operation(*(part(leaves) for part in parts))


class Diffusion(apis.Model):
    def __init__(self, rng):
        super().__init__()
        self.parts = [formula(rng) for _ in range(3)]
        self.level = torch.nn.Parameter(TABLE[3:6].clone())

    def part(self, index, t, x, inputs):
        shared = (t, inputs["dose"], inputs["force"], self.level)
        return self.parts[index]([x, *(one + 0.173 * x for one in shared)]).tanh()

    def initial(self):
        return dists.Normal(self.level, 1.0)

    def drift(self, t, x, inputs):
        return self.part(0, t, x, inputs)

    def diffusion(self, t, x, inputs):
        return 1.2 + self.part(1, t, x, inputs)

    def observation(self, t, x, inputs):
        return dists.Normal(self.part(2, t, x, inputs), 1.0)


INPUTS = {
    "dose": apis.Input([0.45], [0.3], "impulse"),
    "force": apis.Input([0.0, 0.5, 1.0], [1.0, -1.0, 0.5], "linear"),
}
DATA = apis.Observations([0.2, 0.6, 1.0], MATRIX, inputs=INPUTS)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_diffusion(seed):
    assert_paths_agree(apis.Smoother(Diffusion(random.Random(seed)), DATA, dt=0.2, t0=0))


LAWS = [
    lambda v: dists.Normal(v, 1.2 + v),
    lambda v: dists.LogNormal(v, 0.3),
    lambda v: dists.StudentT(5 + v, v, 0.5),
    lambda v: dists.Gamma(1.1 + v, 2.0),
    lambda v: dists.Exponential(2 + v),
    lambda v: dists.Bernoulli(logits=v),
    lambda v: dists.Categorical(logits=torch.stack([v, -v, 0 * v], -1)),
    lambda v: dists.Poisson((3 * v).exp()),
    lambda v: dists.Binomial(label(3 * v, 30), logits=v),
    lambda v: dists.NegativeBinomial(2 + v, logits=v),
]


@pytest.mark.parametrize("seed", range(5))
def test_a_random_simulator(seed):
    rng = random.Random(seed)
    parts = [formula(rng, 2) for _ in range(2)]

    def step(x, draw, t):
        for part, law in zip(parts, LAWS[2 * seed :], strict=False):
            x = 0.37 * x + 0.21 * draw(law(part([x, 0.173 * x + t]).tanh()))
        return x

    model = Chain(step, TABLE[:3].tolist())
    assert_paths_agree(apis.Smoother(model, DATA, dt=0.2, t0=0))
