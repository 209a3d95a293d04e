"""Steered steps and their log-weights. Plain torch runs this, and the kernel is traced from it.

The grid is cut into *stretches*. At the beginning of each, a particle picks one of the guides, or
the model itself. It is weighted by the density of the whole mixture over that stretch.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from apis_torch.compiler.program import NOISE, Read
from apis_torch.controllers.controller import Controller
from apis_torch.problem.blocks import time_blocks
from apis_torch.problem.problem import Problem, entries
from apis_torch.problem.start import Start
from apis_torch.sampling.steering import Steering, joined

# What a particle holds from one step to the next.
CARRIED = frozenset({"x", "log_g", "log_q", "pick", "log_chances"})


class Passage(NamedTuple):
    """The particles at the end of a stretch. Those sums over it that enter weights are float64."""

    end: Tensor  # (B, n, N)
    gain: Tensor  # (B, 1, N), in log-weight
    log_likelihood: Tensor  # (B, 1, N)
    log_ratios: Tensor | None = None  # (B, C, N), log q/p of each guide
    log_twists: Tensor | None = None  # (B, C, N), log ψ at the end
    picks: Tensor | None = None  # (B, 1, N), in a mixture: 0 for the model, c + 1 for guide c


class Sampler:
    """A problem, and a controller as it is now. Without one it simulates the model itself.

    Attributes:
        guides: C.
        shares: In a mixture `(T, B, 1 + C)`, the model's first; and else None.
    """

    def __init__(self, problem: Problem, controller: Controller | None = None) -> None:
        self.problem, self.controller = problem, controller
        self.steering = None if controller is None else Steering(controller, problem)
        self.guides = 0 if controller is None else controller.guides
        self.shares: Tensor | None = None
        if controller is not None and controller.is_mixture:
            shares = controller.shares.unflatten(1, (problem.batch, self.guides))
            rest = (1 - shares.sum(2, keepdim=True)).clamp_min(0.0) * controller.holds_filter
            self.shares = torch.cat([rest, shares], 2)

    def begin(self, noise: Tensor) -> tuple[Tensor, Passage]:
        """The start, as a stretch of its own; and as drawn, with accumulators not emptied."""
        start, (batch, _, particles) = self.problem.start(), noise.shape
        x, held = start.draw(batch, particles), dict[str, Tensor]()
        if self.shares is not None:
            log_odds = self.shares[0].log()[..., None].expand(-1, -1, particles)
            held = _choose(log_odds, torch.rand_like(x[:, :1]))
        if self.controller is not None and start.point is None:
            proposal = self.controller.start
            drawn = proposal.transform(noise.repeat_interleave(self.guides, 0))
            drawn = drawn.unflatten(0, (batch, -1))
            drawn = drawn.where(proposal.active.view(batch, -1, 1, 1), x[:, None])
            x = _picked(x, drawn, held["pick"]) if held else drawn[:, 0]
        return x, self.arrive(self.problem.emptied(0, x), self.start_log_ratios(start, x), held)

    def start_log_ratios(self, start: Start, x: Tensor) -> Tensor:
        """log q/p₀ `(B, C, N)` of each guide's proposal."""
        if self.controller is None or start.point is not None:
            return x.new_zeros(len(x), self.guides, x.shape[-1], dtype=torch.float64)
        proposal = self.controller.start
        log_q = proposal.log_density(x.repeat_interleave(self.guides, 0)).unflatten(0, (len(x), -1))
        log_ratios = log_q.double() - start.log_density(x)[:, None]
        return log_ratios.where(proposal.active.view(len(x), -1, 1), 0.0)

    def arrive(self, x: Tensor, log_ratios: Tensor, held: Mapping[str, Tensor]) -> Passage:
        log_g = self.problem.log_likelihoods(x[None], 0)[0, :, None].double()
        values = {"x": x, "log_g": log_g, "log_q": log_ratios, **held}
        return Passage(**self.close(0, values.__getitem__))

    def open(self, point: Any, read: Read) -> dict[str, Tensor]:
        x = read("begin")
        zero = torch.zeros_like(x[:, :1], dtype=torch.float64)
        held = {"x": x, "log_g": zero}
        if self.guides:
            held["log_q"] = zero.expand(-1, self.guides, -1)
        if self.shares is not None:
            held |= _choose(read("log_odds"), read("uniform"))
        return held

    def step(self, step: Any, read: Read) -> dict[str, Tensor]:
        """Beside what is carried, it gives all that a rollout can record."""
        problem, x, noise = self.problem, read("x"), read(NOISE)
        begun, w, anchor, held = problem.step(step, x), noise, x, {}
        if self.steering is not None:
            anchor, laws = self.steering.laws(step, x, begun)
            drawn = joined([law.draw(noise) for law in laws])
            if self.shares is None:
                w = drawn[:, 0]
                log_ratios = laws[0].log_ratios(w, noise[:, None])
            else:
                w = _picked(noise, drawn, read("pick"))
                log_ratios = joined([law.log_ratios(w, law.noise_of(w)) for law in laws])
            held["log_q"] = read("log_q") + self._if_real(step, log_ratios)
        x = begun.finish(w * problem.root_dt[step])
        return {"x": x, **held, "states": x, "noises": noise, "anchors": anchor, "shocks": w}

    def observe(self, row: Any, read: Read, *, limits: bool) -> dict[str, Tensor]:
        log_g = self.problem.log_likelihood(row, read("x"), limits)
        return {"log_g": read("log_g") + log_g[:, None]}

    def close(self, point: Any, read: Read) -> dict[str, Tensor]:
        """The fields of a `Passage`."""
        x, log_g = read("x"), read("log_g")
        found = {"end": x, "gain": log_g, "log_likelihood": log_g}
        if self.steering is None:
            return found
        log_mixture = log_ratios = read("log_q")
        if self.shares is not None:
            # A guide that breaks down on a path would not have drawn it.
            log_ratios = log_ratios.nan_to_num(-math.inf, math.inf, -math.inf)
            log_chances = read("log_chances")
            terms = log_chances + torch.cat([torch.zeros_like(log_g), log_ratios], 1)
            log_mixture = terms.where(log_chances > -math.inf, -math.inf).logsumexp(1, keepdim=True)
            found["picks"] = read("pick")
        log_twists = self.steering.log_twists(point, x)
        return found | {
            "gain": log_g - log_mixture,
            "log_ratios": log_ratios,
            "log_twists": log_twists,
        }

    def _if_real(self, steps: Any, terms: Tensor) -> Tensor:
        """Zero for the empty steps that pad a short series."""
        return (
            terms.where(entries(self.problem.dt, steps) > 0, 0.0) if self.problem.ragged else terms
        )

    def path_log_ratios(self, start: Tensor, states: Tensor, shocks: Tensor) -> Tensor:
        """log q/p `(T, B, C, N)` of each guide, for the start and each step of given paths."""
        problem = self.problem
        assert self.steering is not None
        terms = [self.start_log_ratios(problem.start(), start)]
        for steps in time_blocks(problem.points - 1, states[0].numel() * self.guides, states):
            x, w = states[steps].flatten(0, 1), shocks[steps].flatten(0, 1)
            _, laws = self.steering.laws(steps, x, problem.step(steps, x))
            log_ratios = joined([law.log_ratios(w, law.noise_of(w)) for law in laws])
            terms.append(self._if_real(steps, log_ratios).double())
        return torch.cat(terms).unflatten(0, (problem.points, problem.batch))


def _choose(log_odds: Tensor, uniform: Tensor) -> dict[str, Tensor]:
    log_chances = log_odds.log_softmax(1)
    passed = log_chances[:, :-1].exp().cumsum(1) <= uniform
    return {"pick": passed.to(uniform.dtype).sum(1, keepdim=True), "log_chances": log_chances}


def _picked(unsteered: Tensor, drawn: Tensor, pick: Tensor) -> Tensor:
    for guide in range(drawn.shape[1]):
        unsteered = torch.where(pick == guide + 1, drawn[:, guide], unsteered)
    return unsteered
