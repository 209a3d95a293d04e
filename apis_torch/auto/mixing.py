"""The mixture: the best shares, and no guide too many."""

from typing import NamedTuple

import torch
from torch import Tensor

from apis_torch.auto.trials import Trials, thinned
from apis_torch.controllers.controller import Controller
from apis_torch.guides.filtering import PATH_RECORDS
from apis_torch.learning.coverage import Coverage
from apis_torch.learning.lost_modes import steepest_rise
from apis_torch.learning.pilot import Pilot

_MISSED = 0.002  # of the posterior, which must not be given up to save work
_EXACT = 0.3  # the most log-weight that any path gains, under the guide of a linear model
_SURVEY_STOPS = 300


class Choice(NamedTuple):
    """Components of a mixture, 0 being the model, with their shares."""

    members: list[int]
    shares: Tensor
    loss: float
    missed: float


def filter_excess(pilot: Pilot, trials: Trials) -> Tensor:
    """`(B, islands)`: how far beyond a pilot's reach the filter's paths lie, in log-weight."""
    coverage = Coverage(pilot, trials.state.filtered.paths)
    return steepest_rise(coverage.log_weights(coverage.present_shares()))


def is_exact(pilot: Pilot, trials: Trials) -> bool:
    return bool(pilot.variance.max() < _EXACT and filter_excess(pilot, trials).max() < _EXACT)


def survey(trials: Trials, controller: Controller, *, brief: bool = False) -> Coverage:
    """A pilot in which the model itself has its turn beside all guides."""
    state, controller = trials.state, controller.copy()
    controller.share_equally(holds_filter=True)
    stops = thinned(state.filter_stops, _SURVEY_STOPS) if brief else state.filter_stops
    stops = stops if len(stops) >= len(state.stops) else state.stops
    return Coverage(trials.run(controller, stops, recall=PATH_RECORDS))


def choose(trials: Trials, coverage: Coverage, keep_last: bool = False) -> Choice:
    """Leave out one component after another, while that saves more than it loses."""
    controller, costs = coverage.pilot.sampler.controller, trials.costs
    assert controller is not None
    last, stages = controller.guides, len(coverage.drawing)

    def choice(members: list[int], first: Tensor | None = None) -> Choice:
        shares = coverage.best_shares(members, first)
        # A floor keeps the noise of a tiny variance from deciding.
        variance = float(coverage.variance(shares).clamp_min(0.0).mean()) + 0.02
        neural = controller.cost_to_go is not None
        cost = costs.particle(
            None, stages if len(members) > 1 else min(stages, int(variance * 6) + 2)
        )
        cost += sum(costs.guide(controller, neural and c == last) for c in members if c)
        # Where the sample is cheap beside learning, its cost matters less.
        whole = cost + trials.state.spent / trials.final_particles()
        return Choice(members, shares, variance * whole, float(coverage.missed(shares).max()))

    best = choice(list(range(last + 1)))
    tolerated = max(_MISSED, best.missed)
    while len(best.members) > 1:
        # Where one guide does not do, the pilot may not have seen all that several miss.
        spare = [
            c
            for c in best.members
            if not (keep_last and c == last) and (c or len(best.members) == 2)
        ]
        fewer = [choice([c for c in best.members if c != out], best.shares) for out in spare]
        fewer = [one for one in fewer if one.loss < best.loss and one.missed <= tolerated]
        if not fewer:
            break
        best = min(fewer, key=lambda one: one.loss)
    return best._replace(shares=coverage.best_shares(best.members))


def mixture_of(coverage: Coverage, choice: Choice) -> Controller | None:
    """None for the model alone."""
    guides, pilot = [c - 1 for c in choice.members if c], coverage.pilot
    if not guides:
        return None
    assert pilot.sampler.controller is not None
    controller = pilot.sampler.controller.copy(guides)
    ends = torch.tensor([stage.point for stage in pilot.rollout.stages])
    stage = torch.bucketize(torch.arange(len(controller.shares)), ends).to(choice.shares.device)
    controller.shares = choice.shares[stage][..., 1:][..., guides].flatten(1).to(controller.shares)
    controller.holds_filter = 0 in choice.members
    return controller
