"""All that the default method carries from one iteration to the next, beside the controller."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from torch import Tensor

from apis_torch.guides.filtering import Filtered
from apis_torch.guides.marginals import Marginals, Paths
from apis_torch.guides.recipes import Recipe

Stage = Literal["filter", "linearise", "mix", "sweep", "refine", "done"]


@dataclass
class AutoState:
    """Named tuples are held as lists, which a checkpoint can store.

    Attributes:
        stage: What the next iteration does.
        rounds: How often it has been done.
        spent: The counted cost so far.
        compiled: False if the steps cannot be, or may not be.
        filter_stops: Where a bootstrap filter needs to resample.
        filter_lost: Whether it collapsed at most of them.
        local: Which of the guides in `marginals` are; see `Guides`.
        stops: Where the best sampler's pilots stop; `final_stops`, where the final sample does.
        figures: The record of the best sampler's pilot.
        variance, divergence: Of its worst series; see `Pilot`.
        misses: The sweeps that brought no clear gain.
        mixed_at: The divergence when the shares were last learned.
        strain: For each series, the least of any linearisation; see `strain`.
        rugged: Whether linearisations settled in different places, or not at all.
        has_gradients: Whether the likelihood has.
        untested: The controller from before a step that no pilot has judged yet.
        trust: The share of an update that is taken.
        lowest, idle: The least divergence so far, and the passes since it last fell clearly.
    """

    stage: Stage = "filter"
    rounds: int = 0
    spent: float = 0.0
    compiled: bool = True
    filter_paths: list[Tensor] = field(default_factory=list)
    filter_stops: list[int] = field(default_factory=list)
    filter_lost: bool = False
    recipe_fields: list[Any] = field(default_factory=list)
    linearised_at: list[Tensor] = field(default_factory=list)
    local: list[bool] = field(default_factory=list)
    stops: list[int] = field(default_factory=list)
    final_stops: list[int] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)
    variance: float = math.inf
    divergence: float = math.inf
    misses: int = 0
    mixed_at: float = 0.0
    strain: list[float] = field(default_factory=list)
    rugged: bool = False
    has_gradients: bool = True
    untested: dict[str, Any] | None = None
    trust: float = 1.0
    lowest: float = math.inf
    idle: int = 0
    adam: dict[str, Any] = field(default_factory=dict)

    @property
    def filtered(self) -> Filtered:
        return Filtered(Paths(*self.filter_paths[:3]), *self.filter_paths[3:])

    @property
    def recipe(self) -> Recipe:
        return Recipe(*self.recipe_fields)

    @property
    def marginals(self) -> Marginals:
        """Of the controller's quadratic guides; or, if it has none, of the best that was tried."""
        return Marginals(*self.linearised_at)
