"""Importance weights: their effective size, their spread, and resampling from them."""

import math

import torch
from torch import Tensor

from apis_torch.sampling.ranks import ALONE, Ranks


def effective_fraction(log_weights: Tensor, ranks: Ranks = ALONE) -> Tensor:
    """ESS = 1 / (N Σ αᵢ²) over the last axis, with Σ αᵢ = 1. Zero where every path is dead."""
    squares = ranks.sum(ranks.softmax(log_weights).square().sum(-1))
    count = log_weights.shape[-1] * ranks.size
    return torch.where(squares > 0, 1 / (count * squares), 0.0).clamp(max=1.0)


def divergence(log_weights: Tensor, ranks: Ranks = ALONE) -> Tensor:
    """KL(posterior ‖ sampler) ≈ Σ αᵢ log Nαᵢ: steadier than the ESS, and additive over time."""
    weights = ranks.softmax(log_weights)
    count = log_weights.shape[-1] * ranks.size
    total = ranks.sum(weights.sum(-1))
    estimate = ranks.sum(torch.xlogy(weights, weights * count).sum(-1))
    return torch.where(total > 0, estimate, math.log(count))


def log_mean(log_weights: Tensor, ranks: Ranks = ALONE) -> Tensor:
    """The log of the mean weight over the last axis: the estimate of the log-evidence."""
    return ranks.logsumexp(log_weights)[..., 0] - math.log(log_weights.shape[-1] * ranks.size)


def systematic(weights: Tensor, count: int, generator: torch.Generator | None = None) -> Tensor:
    """`count` indices per row, in order, drawn in proportion to weights `(..., N)`."""
    ladder = weights.cumsum(-1, dtype=torch.float64)
    shift = torch.empty_like(ladder[..., :1]).uniform_(generator=generator)
    # Counting the rungs below each particle takes one pass; searching for each rung is far slower.
    below = torch.addcmul(shift, ladder[..., :-1], count / ladder[..., -1:]).nan_to_num_(count)
    below = below.long().clamp_(max=count)
    skipped = below.new_zeros(*weights.shape[:-1], count + 1)
    return skipped.scatter_add_(-1, below, below.new_ones(()).expand_as(below))[..., :-1].cumsum(-1)


def take(tensor: Tensor, indices: Tensor) -> Tensor:
    """Particles `indices` `(B, M)` of a tensor `(..., B, c, N)`."""
    if len(indices) == 1 and tensor.is_contiguous():  # with two axes this is twice as fast
        taken = tensor.flatten(0, -2).index_select(1, indices[0])
        return taken.view(*tensor.shape[:-1], indices.shape[1])
    return tensor.gather(-1, indices[:, None].expand(*tensor.shape[:-1], -1))


def family_sums(values: Tensor, families: Tensor) -> Tensor:
    """Sums `(..., N)` over the particles that have each label."""
    return torch.zeros_like(values).scatter_add_(-1, families.expand_as(values), values)
