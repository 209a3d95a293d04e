"""How far the steps' own error moves the posterior.

Each step is compared with a finer integration from the same point of the smoothed path. The
differences are added to the linearised chain, whose solution then shows what they add up to.
"""

import copy

import torch
from torch import Tensor

from apis_torch.guides.filtering import run_filter
from apis_torch.guides.iterated import settle
from apis_torch.guides.riccati import solve
from apis_torch.problem.calls import Style
from apis_torch.problem.findings import Finding
from apis_torch.problem.posing import calling
from apis_torch.problem.problem import Problem
from apis_torch.problem.seeding import seeded

# In posterior standard deviations, at the worst time.
WANTED_BIAS, _NOTABLE_BIAS, GRAVE_BIAS = 0.2, 0.5, 1.0
_PARTS, _PARTS_IF_SLOW = 16, 4  # of a step, in the finer integration
_NO_SPREAD = 1e-5  # of a state's size


def measure_bias(problem: Problem) -> list[float]:
    """Per series, the largest shift of the mean in standard deviations; 0 if it cannot be told."""
    if problem.points == 1:
        return [0.0] * problem.batch
    with calling(problem.model), torch.no_grad(), seeded(problem.like.device, 0):
        problem = copy.copy(problem)
        # Milstein's term has no mean, so its drift errs as Euler's does.
        problem.scheme = "heun" if problem.scheme == "heun" else "euler"
        return _bias(problem).tolist()


def _bias(problem: Problem) -> Tensor:
    filtered, _ = run_filter(problem, islands=1)
    fit = settle(problem, filtered.paths.marginals(filtered.width))
    chain, solution = fit.linearisation.chain, fit.solution
    mean = fit.linearisation.center + solution.mean
    defects = _defects(problem, mean[:-1], solution.noise_mean)
    shift = solve(chain._replace(shift=chain.shift + defects)).mean - solution.mean
    std = solution.covariance.diagonal(dim1=2, dim2=3).clamp_min(0.0).sqrt()[..., None]
    # Near a known start there is no spread to compare with, and some states never have any.
    typical = std.mean(0)
    least = _NO_SPREAD * (mean - mean[0]).abs().amax(0)
    width = torch.where(
        typical > least / 1e3, torch.maximum(std, typical / 2).maximum(least), torch.inf
    )
    relative = shift.abs() / width
    return torch.where(fit.settled, relative.nan_to_num(0.0).amax((0, 2, 3)), 0.0)


def _defects(problem: Problem, path: Tensor, noise: Tensor) -> Tensor:
    """The finer change minus the scheme's, `(K, B, n, 1)`, under the given standard noise."""
    steps = slice(0, problem.points - 1)
    x, noise, dt = (v.flatten(0, 1).to(problem.like) for v in (path, noise, problem.dt))
    at, increments, zero = problem.at(steps), noise * dt.sqrt(), torch.zeros_like(x)
    x = problem.emptied(steps, x)
    coarse = problem.step(steps, x, change=True).finish(increments)
    halfway = at._replace(t=at.t + dt / 2) if problem.scheme == "heun" else at
    push = problem.disturb(zero, problem.diffusion(halfway, x), increments)
    is_fast = problem.methods["drift"].style in (Style.COLUMN, Style.FLAT)
    parts = _PARTS if is_fast else _PARTS_IF_SLOW

    def pace(share: float, change: Tensor) -> Tensor:
        return (problem.drift(at._replace(t=at.t + dt * share), x + change) * dt + push) / parts

    fine = zero
    for part in range(parts):  # by the midpoint rule
        fine = fine + pace((part + 0.5) / parts, fine + pace(part / parts, fine) / 2)
    return (fine - coarse).nan_to_num(0.0, 1e30, -1e30).double().view_as(path)


def note_bias(problem: Problem, biases: list[float]) -> None:
    """For a step that we chose. One that the user gave defines the chain that they asked for."""
    for bias, grid, findings in zip(biases, problem.grids, problem.findings, strict=True):
        if bias > _NOTABLE_BIAS:
            dt = float(grid.times.diff().max())
            text = (
                f"The step that was chosen, dt={dt:.3g}, shifts the mean by up to about "
                f"{bias:.2g} standard deviations; a shorter one would take long. Give dt="
                f"{dt * WANTED_BIAS / bias:.1g}, or with additive noise try scheme='heun'."
            )
            findings.append(Finding(text, grave=bias > GRAVE_BIAS))
