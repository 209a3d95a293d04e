"""A mixture under which the particles at each row stand for the filter, and for the smoother too.

Guides that know all the data narrow the particles down to the smoother. So each is joined by a
twin that looks no further than the next row, and by the model itself. The weights up to a row hold
only the rows up to it, so later ones can change the precision there, but not the answer.
"""

import torch

from apis_torch.controllers.controller import Controller
from apis_torch.guides.iterated import solve_about
from apis_torch.guides.marginals import Marginals
from apis_torch.guides.quadratic import control_of, guides_of
from apis_torch.guides.recipes import Recipe
from apis_torch.guides.riccati import solve
from apis_torch.guides.second_order import SecondOrder
from apis_torch.problem.problem import Problem

_MODEL_SHARE, _NEXT_ROW_SHARE = 0.3, 0.4


def filtering_mixture(
    problem: Problem, learned: Controller, recipe: Recipe, marginals: Marginals
) -> Controller:
    mixture = _up_to_the_next_row(problem, learned, recipe, marginals)
    near, shares = mixture.guides, []
    # One controller has one set of coordinates, and one kind of anchor.
    if learned.trained and learned.anticipates and learned.coordinates == mixture.coordinates:
        mixture.extend(learned)
        shares = [(1 - _MODEL_SHARE - _NEXT_ROW_SHARE) / learned.guides] * learned.guides
    shares = [(1 - _MODEL_SHARE - sum(shares)) / near] * near + shares
    mixture.shares, mixture.holds_filter = (
        mixture.shares.new_tensor(shares).expand_as(mixture.shares),
        True,
    )
    return mixture


def _up_to_the_next_row(
    problem: Problem, like: Controller, recipe: Recipe, marginals: Marginals
) -> Controller:
    members = recipe.members(problem, marginals)
    fit = solve_about(members, marginals, SecondOrder.none(marginals))
    chain, leaves_a_row = (
        fit.linearisation.chain,
        torch.zeros(problem.points, 1, 1, 1, dtype=torch.bool),
    )
    leaves_a_row[problem.rows.observed_points()] = True
    # Where a step forgets the state before it, no later row can reach back.
    cut = chain.transition.masked_fill(leaves_a_row[:-1].to(chain.transition.device), 0.0)
    fit = fit._replace(solution=solve(chain._replace(transition=cut)))
    guides = guides_of(recipe.view(problem), control_of(members, fit, recipe.own_noise), like)
    if hasattr(like, "basis"):
        guides.nonlinear = like.nonlinear
    return guides
