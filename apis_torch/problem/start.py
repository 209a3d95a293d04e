"""The model's initial state, as a known point or a density."""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dists
from torch.distributions import Distribution

from apis_torch.errors import InputError
from apis_torch.problem.densities import (
    CORRELATED,
    declared_support,
    expanded,
    log_density,
    per_channel,
)
from apis_torch.problem.model import accumulator_positions, map_tensors

DRAWS_FOR_MOMENTS = 2048


def initial_of(model: Any) -> Any:
    """What `initial` returns. It has no say in an accumulator, whose scale may so be zero."""
    initial = model.initial()
    law = per_channel(initial)
    if type(law) is dists.Normal and len(law.batch_shape) == 1:
        totals = accumulator_positions(model, len(law.loc))
        if totals:
            free = torch.tensor(
                [i not in totals for i in range(len(law.loc))], device=law.loc.device
            )
            return dists.Normal(law.loc.where(free, 0.0), law.scale.where(free, 1.0))
    return initial


class Start:
    """States are `(..., n, N)`, in the dtype and on the device of `like`."""

    def __init__(self, initial: Distribution | Tensor, like: Tensor) -> None:
        if not like.is_cpu:  # it may be made of tensors that did not move with the model
            initial = map_tensors(initial, lambda tensor: tensor.to(like.device))
        self.like = like
        self.point = initial.to(like) if isinstance(initial, Tensor) else None
        self.law: Any = None if isinstance(initial, Tensor) else per_channel(initial)

    @property
    def has_density(self) -> bool:
        """Whether a Gaussian proposal can stand in for it."""
        if self.law is None:
            return False
        law = self.law
        while not _is_thin(law):
            law = getattr(law, "base_dist", getattr(law, "component_distribution", None))
            if law is None:
                return True
        return False

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.law, (dists.Normal, *CORRELATED))

    @property
    def has_edges(self) -> bool:
        """Whether the parameters may move the ends of its support."""
        law = self.law
        shifted = type(law).support is dists.TransformedDistribution.support if law else False
        moving = isinstance(law, dists.Uniform | dists.Pareto) or shifted
        try:
            return moving and not law.event_shape and bool(law.cdf(law.sample()).isfinite().all())
        except NotImplementedError:
            return False

    def at_fixed_quantiles(self, x: Tensor) -> Tensor:
        """The states `(..., n, N)` themselves, as functions of the parameters."""
        below, density = self.law.cdf(x.mT), self.law.log_prob(x.mT).exp().detach()
        return x - ((below - below.detach()) / density.where(density > 0, math.inf)).mT.to(x.dtype)

    @property
    def is_discrete(self) -> bool:
        support = None if self.law is None else declared_support(self.law)
        return support is not None and support.is_discrete

    def draw(self, batch: int, particles: int) -> Tensor:
        if self.point is not None:
            return self.point[None, :, None].repeat(batch, 1, particles)
        draws = expanded(self.law, self.law.batch_shape).sample((batch, particles))
        return draws.to(self.like).mT.contiguous()

    def log_density(self, x: Tensor) -> Tensor:
        """`(..., N)`; −∞ outside the support."""
        terms = log_density(self.law, x.mT)
        if isinstance(self.law, dists.VonMises):  # periodic, but drawn from one turn
            terms = terms.where(x.mT.abs() <= math.pi, -math.inf)
        return (terms if self.law.event_shape else terms.sum(-1)).to(x.dtype)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean `(n,)` and the covariance, in float64."""
        law, device = self.law, self.like.device
        if self.point is not None:
            mean = self.point.double()
            return mean, mean.new_zeros(len(mean), len(mean))
        if self.is_gaussian:
            normal = isinstance(law, dists.Normal)
            covariance = (
                torch.diag_embed(law.stddev.double() ** 2) if normal else law.covariance_matrix
            )
            return law.mean.to(device, torch.float64), covariance.to(device, torch.float64)
        return sample_moments(self.draw(1, DRAWS_FOR_MOMENTS)[0].double())


def sample_moments(draws: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the covariance of `(n, N)`."""
    deviations = draws - draws.mean(1, keepdim=True)
    return draws.mean(1), deviations @ deviations.T / draws.shape[1]


def _is_thin(law: Distribution) -> bool:
    """Whether its draws lie on a lattice or on a simplex."""
    support = declared_support(law)
    return support is not None and (support.is_discrete or support is dists.constraints.simplex)


def example_start(initial: Any, may_be_whole: bool = False) -> Tensor:
    """One initial state `(n,)`, or an error that says what is wrong with `initial()`."""
    if isinstance(initial, Distribution):
        state = expanded(initial, initial.batch_shape).sample()
        if not per_channel(initial).log_prob(state).isfinite().all():
            raise InputError(
                "initial() must be a distribution with a finite density at its own draws; check "
                "that its scale is positive. For a known start, return the tensor itself."
            )
    elif isinstance(initial, Tensor):
        state = initial.detach()
    else:
        raise InputError(
            "initial() must return a torch distribution or a tensor of shape (n,), but returned "
            f"{type(initial).__name__}."
        )
    if state.ndim != 1 or len(state) == 0:
        raise InputError(
            f"initial() must give states of shape (n,), but gave {tuple(state.shape)}. "
            "One state needs an axis too: Normal(torch.tensor([0.0]), 1.0)."
        )
    if may_be_whole and not state.is_floating_point():
        state = state.to(torch.get_default_dtype())
    if state.dtype not in (torch.float32, torch.float64):
        raise InputError(f"initial() must give float32 or float64 states, but gave {state.dtype}.")
    if not state.isfinite().all():
        raise InputError(f"initial() must give finite states, but gave {state.tolist()}.")
    return state
