"""Weighted moments of states, with errors from the scatter between families."""

import math

import torch
from torch import Tensor

from apis_torch.compiler.native import Native, Numbers
from apis_torch.problem.blocks import time_blocks

_MOST_GROUPS = 256  # runs of whole families; an error is then itself off by 4%


def fill_moments(states: Tensor, weights: Tensor, families: Tensor, out: Tensor) -> None:
    """Of states `(L, n, N)`, with weights and ordered labels `(N,)`.

    `out` `(4, L, n)` gets the mean, the variance, the squared Monte Carlo error of the mean, and
    that of the variance relative to it.
    """
    size = 2 * math.ceil(len(families) / (2 * _MOST_GROUPS))  # even, for antithetic pairs
    if states.is_cpu:
        groups = torch.empty(4, _MOST_GROUPS + 1, dtype=torch.float64)
        _fill_moments(states, weights, families, size, groups, out)
    else:
        _fill_moments_in_torch(states, weights, families, size, out)


@Native
def _fill_moments(
    states: Numbers, weights: Numbers, families: Numbers, size: int, groups: Numbers, out: Numbers
) -> None:
    firsts, shares, sums, squares = groups[0], groups[1], groups[2], groups[3]
    count, begin, total, origin, most = 0, 0, 0.0, 0, -1.0
    while begin < len(weights):
        end, share = min(begin + size, len(weights)), 0.0
        while end < len(weights) and families[end] == families[end - 1]:
            end += 1
        for slot in range(begin, end):
            share += weights[slot]
        if share > most:  # deviations from a state that counts do not cancel
            origin, most = begin, share
            for slot in range(begin, end):
                origin = slot if weights[slot] > weights[origin] else origin
        firsts[count], shares[count], firsts[count + 1] = begin, share, end
        count, begin, total = count + 1, end, total + share
    for step in range(len(states)):
        for state in range(states.shape[1]):
            x, mean, variance = states[step, state], 0.0, 0.0
            centre = float(x[origin])
            for group in range(count):
                first, second = 0.0, 0.0
                for slot in range(int(firsts[group]), int(firsts[group + 1])):
                    term = weights[slot] * (x[slot] - centre)
                    first += term
                    second += term * (x[slot] - centre)
                sums[group], squares[group] = first / total, second / total
                mean, variance = mean + sums[group], variance + squares[group]
            variance, of_mean, of_variance = max(variance - mean * mean, 0.0), 0.0, 0.0
            for group in range(count if variance > 0 else 0):
                share = shares[group] / total
                shift = sums[group] - mean * share
                excess = (squares[group] - mean * (sums[group] + shift)) / variance - share
                of_mean += shift * shift
                of_variance += excess * excess
            out[0, step, state], out[1, step, state] = centre + mean, variance
            out[2, step, state], out[3, step, state] = of_mean, of_variance


def _fill_moments_in_torch(
    states: Tensor, weights: Tensor, families: Tensor, size: int, out: Tensor
) -> None:
    firsts = torch.searchsorted(families, families[::size].contiguous())
    weights = weights.double() / weights.sum(dtype=torch.float64)
    origin = weights.argmax()[None]  # a state that all particles share then has no spread at all

    def by_group(terms: Tensor) -> Tensor:
        running = torch.nn.functional.pad(terms.cumsum(-1), (1, 0))
        return running[..., firsts].diff(append=running[..., -1:])

    shares = by_group(weights)
    for block in time_blocks(len(states), states[0].numel(), states):
        centre = states[block][..., origin].double()
        deviation = states[block] - centre
        mean = deviation @ weights
        deviation -= mean[..., None]
        squares = by_group(deviation.square() * weights)
        variance = squares.sum(-1)
        excess = (squares / variance[..., None] - shares).square().sum(-1).nan_to_num(0.0)
        of_mean = by_group(deviation * weights).square().sum(-1)
        out[:, block] = torch.stack([centre[..., 0] + mean, variance, of_mean, excess])


@Native
def concentration(weights: Numbers, families: Numbers) -> float:
    """The largest Σ w² over families, of any generation `(S, N)`."""
    largest = 0.0
    for index in range(len(weights)):
        own, labels, total, share = weights[index], families[index], 0.0, 0.0
        for slot in range(len(own)):
            kept = share * (labels[slot] == labels[max(slot - 1, 0)])
            total, share = total + share * share - kept * kept, kept + own[slot]
        largest = max(largest, total + share * share)
    return largest
