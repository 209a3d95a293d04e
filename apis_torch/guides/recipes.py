"""The ways of turning a linearisation into guides. A pilot decides which suits a problem."""

from typing import NamedTuple

import torch

from apis_torch.controllers.controller import Controller
from apis_torch.controllers.coordinates import Coordinates
from apis_torch.guides.iterated import LinearFit, add_second_order, settle, solve_about
from apis_torch.guides.logarithms import Reparametrised
from apis_torch.guides.marginals import Marginals
from apis_torch.guides.quadratic import control_of, guides_of
from apis_torch.guides.second_order import SecondOrder
from apis_torch.problem.problem import Problem

_WIDEST_LOGARITHM = 0.3  # of a first guess; a wider one soon meets states that no path has


class Recipe(NamedTuple):
    """One such way.

    Attributes:
        floors: See `Coordinates`.
        second_order: Whether the curvature of the dynamics counts.
        own_noise: Whether each particle steers through its own diffusion.
    """

    floors: tuple[float, ...] = ()
    second_order: bool = True
    own_noise: bool = False

    def view(self, problem: Problem) -> Problem:
        return Reparametrised(problem, Coordinates(self.floors)) if self.floors else problem

    def read(self, marginals: Marginals) -> Marginals:
        """Marginals of the state, in this recipe's coordinates."""
        if not self.floors:
            return marginals
        coordinates = Coordinates(self.floors)
        slope, std = coordinates.slope(marginals.mean), marginals.std()
        amounts = torch.tensor(self.floors, device=std.device)[:, None] > 0
        slope = slope.minimum(_WIDEST_LOGARITHM / std).where(amounts, slope)
        covariance = marginals.covariance * slope * slope.mT
        return Marginals(coordinates.read(marginals.mean), covariance, marginals.noise_mean)

    def settle(self, problem: Problem, marginals: Marginals) -> LinearFit:
        """For any number of members of each series."""
        return settle(self.members(problem, marginals), marginals)

    def finish(
        self, problem: Problem, fit: LinearFit, like: Controller
    ) -> tuple[Controller, LinearFit]:
        members = self.members(problem, fit.marginals)
        if self.second_order:
            fit = add_second_order(members, fit, self.own_noise)
        return guides_of(self.view(problem), control_of(members, fit, self.own_noise), like), fit

    def along(self, problem: Problem, marginals: Marginals, like: Controller) -> Controller:
        """From a single sweep."""
        members = self.members(problem, marginals)
        fit = solve_about(members, marginals, SecondOrder.none(marginals))
        return guides_of(self.view(problem), control_of(members, fit, self.own_noise), like)

    def members(self, problem: Problem, marginals: Marginals) -> Problem:
        return self.view(problem).repeated(marginals.mean.shape[1] // problem.batch)
