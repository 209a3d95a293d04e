"""A posterior whose paths each have parameters of their own, as `fit_bayes` gives them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from apis_torch.errors import InputError
from apis_torch.problem.likelihood import RowLaw
from apis_torch.problem.problem import Problem
from apis_torch.problem.variants import Variation
from apis_torch.results.observing import Observer
from apis_torch.results.record import PosteriorRecord


class Drawn(NamedTuple):
    """`values` are `(N, p)`: one row for each path."""

    variation: Variation
    values: Tensor

    @classmethod
    def of(cls, posterior: PosteriorRecord, problem: Problem) -> "Drawn | None":
        if not (drawn := posterior.drawn_parameters):
            return None
        own = dict(problem.model.named_parameters())
        for name, values in drawn.items():
            if name not in own or own[name].shape != values.shape[1:]:
                raise InputError(
                    f"The posterior has draws of {name}, of the shape {tuple(values.shape[1:])}, "
                    "but the model has no such parameter. Pass the model that was fitted."
                )
        values = torch.cat([x.reshape(len(x), -1) for x in drawn.values()], 1)
        variation = Variation(problem.model, [own[name] for name in drawn])
        return cls(variation, values.to(problem.like.device))

    def among(self, paths: Tensor) -> "Drawn":
        return Drawn(self.variation, self.values[paths.to(self.values.device)])

    def for_each(self, x: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`function` of the paths along the second axis of `x`, under their own parameters."""
        distinct, owners, counts = self.values.unique(
            dim=0, return_inverse=True, return_counts=True
        )
        order, answers = owners.argsort(stable=True).to(x.device), []
        for values, paths in zip(distinct, order.split(counts.tolist()), strict=True):
            with self.variation.holding(values):
                answers.append(function(x[:, paths]))
        return torch.cat(answers, 1)[:, order.argsort()]


class _DrawnObserver(Observer):
    def __init__(self, problem: Problem, drawn: Drawn) -> None:
        super().__init__(problem)
        self.plain, self.drawn = Observer(problem), drawn

    def among(self, paths: Tensor) -> Observer:
        return _DrawnObserver(self.problem, self.drawn.among(paths))

    def blocks(self, draws: int) -> Iterator[slice]:
        yield slice(0, len(self.rows))  # since every draw of the parameters takes a call

    def ask(self, rows: slice | Tensor, x: Tensor, question: Callable[[RowLaw], Tensor]) -> Tensor:
        return self.drawn.for_each(x, lambda own: self.plain.ask(rows, own, question))

    def draw(self, rows: slice, x: Tensor) -> Tensor:
        return self.drawn.for_each(x, lambda own: self.plain.draw(rows, own))


def observer_of(posterior: PosteriorRecord, problem: Problem) -> Observer:
    """For the columns of its `marginals`."""
    drawn = Drawn.of(posterior, problem)
    return Observer(problem) if drawn is None else _DrawnObserver(problem, drawn)
