"""Telling whether two models are the same, by what they answer."""

import torch
from torch import Tensor

from apis_torch.problem.calls import Style
from apis_torch.problem.posing import calling
from apis_torch.problem.problem import Problem
from apis_torch.problem.seeding import seeded
from apis_torch.problem.variants import Variation

_PLACES = 64


def _fixed_states(problem: Problem) -> Tensor:
    x = torch.linspace(0.31, 1.17, 3 * problem.states, dtype=torch.float64)
    return x.view(1, -1, 3).to(problem.like)


def _places(count: int, like: Tensor) -> Tensor:
    return torch.arange(0, count, -(-count // _PLACES), device=like.device)


def model_response(problem: Problem) -> Tensor:
    """The model's four methods at fixed states. Unlike its parameters, this notices edited code."""
    like, x = problem.like, _fixed_states(problem)
    with calling(problem.model), torch.no_grad():
        start = problem.start()
        parts = [start.log_density(x) if start.point is None else start.point]
        if problem.points > 1:
            steps = _places(problem.points - 1, like)
            at, states = problem.at(steps), x.repeat(len(steps) * problem.batch, 1, 1)
            parts += [problem.drift(at, states), problem.diffusion(at, states)]
        if len(problem.rows):
            rows = _places(len(problem.rows), like)
            parts.append(problem.log_likelihood(rows, x.repeat(len(rows), 1, 1)))
        return torch.cat([part.flatten().to("cpu", like.dtype) for part in parts])


def responses_agree(old: Tensor, new: Tensor) -> bool:
    slack = 1e3 * torch.finfo(new.dtype).eps  # another device rounds differently
    return old.shape == new.shape and torch.allclose(old, new, slack, slack, equal_nan=True)


def model_law(problem: Problem) -> Tensor:
    """`(B, ·)`: the model's law at fixed states. The noise enters by its covariance."""
    like, n, batch = problem.like, problem.states, problem.batch
    x, start = _fixed_states(problem), problem.start()
    first = start.log_density(x.expand(batch, -1, -1)) if start.point is None else start.point
    parts = [first.expand(batch, -1)]
    if problem.points > 1:
        steps = _places(problem.points - 1, like)
        at, states = problem.at(steps), x.repeat(len(steps) * batch, 1, 1)
        noise = problem.diffusion(at, states)
        for part in (problem.drift(at, states), noise**2 if problem.diagonal else noise @ noise.mT):
            shape = states.shape if part.ndim == 3 else (len(states), 3, n, n)
            parts.append(
                part.expand(shape).reshape(len(steps), batch, -1).transpose(0, 1).flatten(1)
            )
    if len(problem.rows):
        rows = _places(len(problem.rows), like)
        log_g = like.new_zeros(batch, len(rows), 3)
        owners = problem.rows.series[rows], torch.arange(len(rows), device=like.device)
        parts.append(
            log_g.index_put(
                owners, problem.log_likelihood(rows, x.repeat(len(rows), 1, 1))
            ).flatten(1)
        )
    return torch.cat(parts, 1).detach().to("cpu", torch.float64)


def vectorises(problem: Problem, variation: Variation, pair: Tensor) -> bool:
    """Whether `vmap` can run the model at two values, and gives what one at a time does."""
    if any(method.style not in (Style.COLUMN, Style.FLAT) for method in problem.methods.values()):
        return False
    twice = problem.select([*range(problem.batch)] * 2)
    values = pair.to(problem.like.device).repeat_interleave(problem.batch, 0)
    with calling(problem.model), torch.no_grad(), seeded(problem.like.device, 0):
        try:
            varied = twice.varied(variation, values)
            varied.start().draw(varied.batch, 2), varied.start_moments()
            together = model_law(varied)[problem.batch :]
            with variation.holding(pair[1]):
                alone = model_law(twice)[problem.batch :]
        except Exception:
            return False
    return torch.allclose(together, alone, rtol=1e-4, atol=1e-6, equal_nan=True)
