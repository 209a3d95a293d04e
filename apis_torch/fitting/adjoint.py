"""The gradient of the log-evidence, from weighted paths of the posterior.

Each path is written in terms of the ε with which some guide would have drawn it. With ε held fixed,
and the guide following the parameters, the gradient is the weighted mean of that of each path's
log-weight. Any guide leaves that mean as it is, whoever drew the paths; the optimal one leaves no
noise.

The paths are not simulated again. The steps of a block are differentiated all at once, at the
states that were drawn, and only the costate is carried back step by step. So memory is that of one
block, and rounding cannot lead a chaotic path astray.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from apis_torch.controllers.controller import Controller
from apis_torch.fitting.backward import derivatives
from apis_torch.guides.marginals import Paths
from apis_torch.problem.blocks import time_blocks
from apis_torch.problem.problem import Problem, entries
from apis_torch.sampling.steering import Steering, joined

# From this many numbers in one step's Jacobians, a backward pass per step is cheaper than they are.
_WIDEST_JACOBIAN = 40_000
_MOVING = ("offset", "gain", "noise_scale", "center", "ahead_slope", "ahead_curvature")


@torch.enable_grad()
def log_evidence_gradient(
    problem: Problem,
    guides: Controller,
    control: Mapping[str, Tensor],
    paths: Paths,
    weights: Tensor,
    parameters: Sequence[Tensor],
) -> list[Tensor]:
    """One float64 gradient per parameter.

    Args:
        problem: The series, whose log-evidences are summed.
        guides: Those by which the paths move.
        control: Their tensors as functions of the parameters; empty if they stay as they are.
        paths, weights: The sample; the weights are `(B, P)`.
        parameters: The leaves to differentiate by.
    """
    moving = [name for name in _MOVING if name in control]
    tables = [getattr(guides, name).requires_grad_() for name in moving]
    sweep = _Sweep(problem, guides, weights.to(problem.like), [*parameters, *tables])
    costate = sweep.run(paths)
    pulls = zip(moving, sweep.totals[len(parameters) :], strict=True)
    total = sweep.start(paths.start, costate, control)
    for name, pull in pulls:
        total = total + (control[name] * pull[..., : control[name].shape[-1]]).sum()
    for table in tables:
        table.requires_grad_(isinstance(table, torch.nn.Parameter))
    indirect = derivatives(total, parameters)
    return [a + b for a, b in zip(sweep.totals, indirect, strict=False)]


class _Sweep:
    """Goes back through the paths, and sums the gradient with respect to `leaves` in `totals`."""

    def __init__(
        self, problem: Problem, guides: Controller, weights: Tensor, leaves: Sequence[Tensor]
    ) -> None:
        self.problem, self.guides, self.steering = problem, guides, Steering(guides, problem)
        self.weights, self.leaves = weights, leaves
        self.totals = [torch.zeros_like(x, dtype=torch.float64) for x in leaves]
        centres = guides.center.detach()[..., : problem.states]
        self.centres = centres.unflatten(1, (problem.batch, -1))[..., None]
        self.spread = self.centres.std(0, correction=0).amax((0, 1)) + 1e-30

    def run(self, paths: Paths) -> Tensor:
        """The costate of the first state."""
        states, steps, width = paths.states, len(paths.shocks), paths.states[0].numel()
        last = states[steps:].detach().requires_grad_()
        costate = self._collect(self._observed(last, steps), last)[0]
        one_by_one = width * self.problem.states > _WIDEST_JACOBIAN
        blocks = [slice(k, k + 1) for k in range(steps)] if one_by_one else None
        for block in reversed(blocks or list(time_blocks(steps, width // 2, states))):
            x = states[block].detach().requires_grad_()
            ends, gain = self._steps(block, x, paths.shocks[block].flatten(0, 1))
            costates = _carry_back(costate, x, ends, gain)
            costate = self._collect(gain + (ends * costates).sum(), x)[0]
        return costate

    def _collect(self, total: Tensor, x: Tensor) -> Tensor:
        *found, at_states = derivatives(total, [*self.leaves, x])
        for running, part in zip(self.totals, found, strict=True):
            running += part
        return at_states

    def _observed(self, x: Tensor, first: int) -> Tensor:
        return (self.problem.log_likelihoods(x, first) * self.weights).sum()

    def _steps(self, steps: slice, x: Tensor, shocks: Tensor) -> tuple[Tensor, Tensor]:
        """The steps' ends, and their weighted gain in log-weight."""
        problem, flat = self.problem, x.flatten(0, 1)
        begun, root_dt = problem.step(steps, flat), entries(problem.root_dt, steps)
        anchor, laws = self.steering.laws(steps, flat, begun)
        with torch.no_grad():
            noises = [law.noise_of(shocks) for law in laws]
        moved = joined([law.moved(noise) for law, noise in zip(laws, noises, strict=True)])
        log_volume = joined([law.log_volume for law in laws])
        if self.guides.guides > 1:  # the nearest guide, which is known before the step's noise is
            centres = entries(self.centres, steps)
            apart = (anchor.detach()[:, None] - centres) / self.spread
            nearest = apart.square().sum(2).nan_to_num(torch.inf).argmin(1, keepdim=True)
            moved = moved.take_along_dim(nearest[:, :, None], 1)
            log_volume = log_volume.take_along_dim(nearest, 1)
        w = shocks + (moved - moved.detach())[:, 0]
        log_ratios = (log_volume[:, 0] - (w * w).sum(1) / 2) * (root_dt[:, 0] > 0)
        gain = (log_ratios.unflatten(0, x.shape[:2]) * self.weights).sum()
        return begun.finish(w * root_dt).reshape(x.shape), gain + self._observed(x, steps.start)

    def start(self, x: Tensor, costate: Tensor, control: Mapping[str, Tensor]) -> Tensor:
        """Only a Gaussian start moves: another might be pushed across the edge of its support."""
        problem, start, proposal = self.problem, self.problem.start(), self.guides.start
        if start.point is not None:
            return (problem.emptied(0, start.point[..., None]) * costate).sum()
        log_ratios = torch.zeros_like(self.weights)
        if start.is_gaussian and self.guides.guides == 1:
            mean, covariance = start.moments()
            if control:
                mean = control["start.mean"].where(proposal.active[:, None], mean)
                covariance = control["start.covariance"].where(
                    proposal.active[:, None, None], covariance
                )
            mean, factor = mean[..., None], torch.linalg.cholesky_ex(covariance).L
            if control or not proposal.active.any():
                noise = torch.linalg.solve_triangular(factor, x - mean, upper=False).detach()
                moved = mean + factor @ noise
                x = x + (moved - moved.detach()).to(x.dtype)
                log_ratios = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        gain = ((log_ratios + start.log_density(x)) * self.weights).sum()
        return gain + (problem.emptied(0, x) * costate).sum()


def _carry_back(costate: Tensor, x: Tensor, ends: Tensor, gain: Tensor) -> Tensor:
    """The costates `(L, B, n, N)` at the ends of a block's steps, given the last one."""
    if len(x) == 1:
        return costate[None]
    sources = derivatives(gain, [x])[0].unbind()
    rows = [derivatives(ends[:, :, state].sum(), [x])[0] for state in range(x.shape[2])]
    jacobians = (rows[0] if len(rows) == 1 else torch.stack(rows, 2)).unbind()
    costates = [costate]
    for source, jacobian in zip(sources[:0:-1], jacobians[:0:-1], strict=True):
        if len(rows) == 1:
            costates.append(torch.addcmul(source, jacobian, costates[-1]))
        else:
            costates.append(source + (jacobian * costates[-1][:, :, None]).sum(1))
    return torch.stack(costates[::-1])
