"""Guides that follow the model's parameters, which costs far less than learning them anew."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from apis_torch.controllers.controller import Controller
from apis_torch.guides.iterated import add_second_order, posterior_of, settle, solve_about
from apis_torch.guides.marginals import Marginals
from apis_torch.guides.quadratic import control_of, guides_of
from apis_torch.guides.recipes import Recipe
from apis_torch.guides.second_order import SecondOrder
from apis_torch.problem.problem import Problem

_PLAIN_STEPS = 2


class Followed(NamedTuple):
    """Guides at the present parameters.

    Attributes:
        about: The fields of `Marginals` and of `SecondOrder`, where it was linearised.
        control: The controller's tensors as functions of the parameters; see `control_of`.
    """

    about: list[Tensor]
    control: dict[str, Tensor]
    controller: Controller


def settled(members: Problem, recipe: Recipe, about: list[Tensor], which: Tensor) -> list[Tensor]:
    """`Followed.about`, with the members in the mask `which` settled afresh."""
    if not (chosen := which.nonzero()[:, 0].tolist()):
        return about
    with torch.no_grad():
        members = members.select(chosen, padded=True)
        fit = settle(members, Marginals(*(x[:, chosen] for x in about[:3])))
        fit = add_second_order(members, fit, recipe.own_noise) if recipe.second_order else fit
    return _replaced(about, chosen, [*fit.marginals, *fit.second_order])


def follow(
    problem: Problem, recipe: Recipe, about: list[Tensor], local: list[bool], like: Controller
) -> Followed:
    """Linearise where it was done before. Members whose posterior has moved go after it, by a few
    plain steps; and if they are still far from it, settle afresh."""
    members, first = recipe.members(problem, Marginals(*about[:3])), about
    movable = ~torch.tensor(local).repeat(problem.batch)
    fit = solve_about(members, Marginals(*about[:3]), SecondOrder(*about[3:]), sparse=True)
    for step in range(_PLAIN_STEPS + 1):
        far = movable & ~fit.settled.cpu()
        if not (chosen := far.nonzero()[:, 0].tolist()):
            break
        if step < _PLAIN_STEPS:
            ahead = [x[:, chosen].detach() for x in posterior_of(fit.linearisation, fit.solution)]
            ahead = [
                new.where(new.isfinite(), old[:, chosen])
                for new, old in zip(ahead, about, strict=False)
            ]
            about = [*_replaced(about[:3], chosen, ahead), *about[3:]]
        else:
            again = [x[:, chosen] for x in settled(members, recipe, first, far)]
            about = _replaced(about, chosen, again)
        own = [x[:, chosen] for x in about]
        fresh = solve_about(
            members.select(chosen, padded=True), Marginals(*own[:3]), SecondOrder(*own[3:]), True
        )
        fit = _replaced(fit, chosen, fresh)
    control = control_of(members, fit, recipe.own_noise)
    with torch.no_grad():
        return Followed(about, control, guides_of(recipe.view(problem), control, like))


def _replaced(old: Any, members: list[int], new: Any) -> Any:
    """In nested tensors, whose members are the second axis if they have one of time."""
    if isinstance(old, Tensor):
        axis, index = int(old.ndim == 4), torch.tensor(members, device=old.device)
        return new if len(members) == old.shape[axis] else old.index_copy(axis, index, new)
    if not isinstance(old, list | tuple):
        return old
    parts = [_replaced(a, members, b) for a, b in zip(old, new, strict=True)]
    return parts if isinstance(old, list) else type(old)(*parts)


def in_place_of(learned: Controller, linear: Controller) -> Controller:
    """The `learned` mixture, with its quadratic guides replaced."""
    if not learned.is_mixture:
        return linear
    mixture = linear.copy()
    if learned.cost_to_go is not None:
        mixture.extend(learned.copy([learned.guides - 1]))
    mixture.shares, mixture.holds_filter = learned.shares, learned.holds_filter
    return mixture
