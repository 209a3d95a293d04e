"""The kernel's own functions, against torch's."""

import math

import pytest
import torch
from exactness import DTYPES, F32, F64
from kernels import in_kernel
from torch.nn import functional

SPECIAL = [0.0, -0.0, 1.0, -1.0, math.inf, -math.inf, math.nan, 0.5, 2.0, -3.0]
INLINE = ["exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "sigmoid", "sqrt"]


def whole_range(dtype, count=60_000):
    """Every magnitude from the subnormal to the largest, ordinary sizes, and special values."""
    info, generator = torch.finfo(dtype), torch.Generator().manual_seed(0)
    uniform = torch.rand(3, count, generator=generator, dtype=F64)
    logs = math.log(info.tiny) - 10, math.log(info.max)
    magnitudes = (logs[0] + (logs[1] - logs[0]) * uniform[0]).exp()
    reach = math.log(info.max) + 40
    turns = torch.arange(2000, dtype=F64) * math.pi / 2
    parts = [magnitudes, uniform[1] * reach, uniform[2] * 4, turns]
    return torch.cat([*parts, *(-x for x in parts), torch.tensor(SPECIAL, dtype=F64)]).to(dtype)


def units_in_last_place(found, exact):
    exact, info = exact.to(found.dtype), torch.finfo(found.dtype)
    same = (found == exact) | (found.isnan() & exact.isnan())
    unit = info.eps * exact.double().abs().clamp_min(info.tiny)
    return ((found.double() - exact.double()).abs() / unit).nan_to_num(math.inf).where(~same, 0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", INLINE)
def test_a_function_is_within_a_few_units_in_the_last_place(name, dtype, device):
    x, function = whole_range(dtype)[None, None], getattr(torch, name)
    exact = function(x)
    if name == "log1p":  # that of torch 2.6 overflows near the largest numbers
        exact = exact.where(x < 1e30, x.log())
    assert units_in_last_place(in_kernel(function, x, device), exact).max() <= 4


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_power_is_too(dtype, device):
    base = whole_range(dtype)
    exponent = 6 * torch.randn(len(base), generator=torch.Generator().manual_seed(1), dtype=dtype)
    special = torch.cartesian_prod(*[torch.tensor(SPECIAL, dtype=dtype)] * 2).T
    x = torch.cat([torch.stack([base, exponent]), special], 1)[None]
    found = in_kernel(lambda x: (x[:, :1] ** x[:, 1:]).expand_as(x), x, device)[:, 0]
    assert units_in_last_place(found, x[:, 0].double() ** x[:, 1].double()).max() <= 4


COMPOSED = {
    **{
        name: getattr(torch, name)
        for name in """tan sinh cosh asin acos atan asinh acosh atanh erf erfc lgamma floor ceil
        trunc round frac sign abs reciprocal rsqrt exp2 log2 log10 relu logit nan_to_num""".split()  # noqa: SIM905
    },
    **{
        name: getattr(functional, name)
        for name in ("softplus", "logsigmoid", "silu", "gelu", "elu", "mish", "leaky_relu")
    },
    "log_ndtr": torch.special.log_ndtr,
    "remainder": lambda x: x % 0.7,
    "floor_divide": lambda x: x // 0.75,
    "clamp": lambda x: x.clamp(-0.3, 1.7),
    "maximum": lambda x: torch.maximum(x, 1 - x),
    "atan2": lambda x: torch.atan2(x, 1 - x),
    "xlogy": lambda x: torch.xlogy(x.floor(), x),
    "logaddexp": lambda x: torch.logaddexp(x, x / 2),
    "a constant base": lambda x: 10**x,
    "whole powers": lambda x: x**3 * x**-2,
    "where": lambda x: torch.where((x > 0) & ~(x >= 2), x, -1.0),
}


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_other_operations_agree_also_on_nan(dtype, device):
    ordinary = 3 * torch.randn(500, generator=torch.Generator().manual_seed(2), dtype=dtype)
    x = torch.cat([ordinary, torch.tensor([0.0, 1.0, -1.0, math.nan], dtype=dtype)])

    def each(x):
        return torch.stack([f(x[:, i]) for i, f in enumerate(COMPOSED.values())], 1)

    x = x.repeat(1, len(COMPOSED), 1)
    tolerance = 2e-6 if dtype == F32 else 1e-13
    close = in_kernel(each, x, device).isclose(each(x), tolerance, tolerance, equal_nan=True)
    assert [name for name, row in zip(COMPOSED, close[0], strict=True) if not row.all()] == []
