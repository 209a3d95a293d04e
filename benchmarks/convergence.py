"""The order of convergence of each scheme, as a fitted slope. A test uses it too."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor
from torch.distributions import Distribution, Normal

import apis_torch as apis
from apis_torch.problem.posing import pose

START, GROWTH, VOLATILITY = 0.8, 0.5, 0.6
STEP_COUNTS = (16, 32, 64, 128)
FINEST = 4096


class _Scalar(apis.Model):
    def initial(self) -> Distribution | Tensor:
        return torch.tensor([START], dtype=torch.float64)

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, 1.0)


class Benes(_Scalar):
    """dX = tanh X dt + dW. X(1) is a mixture of N(x₀ ± 1, 1), with weights ∝ exp(±x₀)."""

    second_moment = START**2 + 2 * START * math.tanh(START) + 2

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return x.tanh()

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return 1.0

    def solution(self, increments: Tensor) -> Tensor:
        """There is no formula for a path, so take far smaller steps, apart from the package."""
        x = torch.full_like(increments[0], START)
        for increment in increments:
            x = x + x.tanh() / len(increments) + increment
        return x


class Geometric(_Scalar):
    """dX = μX dt + σX dW."""

    second_moment = START**2 * math.exp(2 * GROWTH + VOLATILITY**2)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return GROWTH * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return VOLATILITY * x

    def solution(self, increments: Tensor) -> Tensor:
        return START * (GROWTH - VOLATILITY**2 / 2 + VOLATILITY * increments.sum(0)).exp()


# The model, the scheme, and its weak and strong order in theory.
THEORY = [
    (Benes, "euler", 1.0, 1.0),
    (Benes, "heun", 2.0, 1.0),
    (Geometric, "euler", 1.0, 0.5),
    (Geometric, "milstein", 1.0, 1.0),
]


def stepper(model: _Scalar, scheme: str, steps: int) -> Callable[[int, Tensor, Tensor], Tensor]:
    """The package's step number k on (0, 1), for states and increments `(N,)`."""
    problem = pose(model, [apis.Observations([1.0], [0.0])], 1 / steps, 0.0, scheme=scheme)

    def step(k: int, x: Tensor, increment: Tensor) -> Tensor:
        return problem.step(k, x[None, None]).finish(increment[None, None])[0, 0]

    return step


def weak_error(model: _Scalar, scheme: str, steps: int) -> float:
    """Of E X(1)², by quadrature backwards through the chain, so without Monte Carlo error."""
    step, grid = stepper(model, scheme, steps), np.linspace(-10, 10, 801)
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    x, noise = (torch.tensor(a.ravel()) for a in np.meshgrid(grid, nodes, indexing="ij"))
    value = CubicSpline(grid, grid**2)
    for k in reversed(range(steps)):
        ends = step(k, x, noise / math.sqrt(steps)).view(len(grid), -1).numpy()
        value = CubicSpline(grid, value(ends) @ weights / weights.sum())
    return abs(float(value(START)) - model.second_moment)


def strong_errors(model: _Scalar, scheme: str, paths: int = 2000) -> list[float]:
    """The mean distance from the solution under the same Brownian path, for each step count."""
    generator = torch.Generator().manual_seed(0)
    fine = torch.randn(FINEST, paths, generator=generator).double() / math.sqrt(FINEST)
    solution, errors = model.solution(fine), []
    for steps in STEP_COUNTS:
        step, x = stepper(model, scheme, steps), torch.full_like(solution, START)
        for k, increment in enumerate(fine.view(steps, -1, paths).sum(1)):
            x = step(k, x, increment)
        errors.append((x - solution).abs().mean().item())
    return errors


def fitted_orders(model: _Scalar, scheme: str) -> tuple[float, ...]:
    """The weak and the strong order: slopes of the log error against the log step."""
    weak = [weak_error(model, scheme, steps) for steps in STEP_COUNTS]
    both = np.log([weak, strong_errors(model, scheme)]).T
    return tuple(-np.polyfit(np.log(STEP_COUNTS), both, 1)[0])
