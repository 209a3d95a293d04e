"""Whether a solution needs more noise, or leaves more misfit, than the model allows."""

import torch
from torch import Tensor

from apis_torch.guides.marginals import Marginals
from apis_torch.problem.likelihood import RowLaw
from apis_torch.problem.problem import Problem

_LARGEST_RESIDUAL = 25.0  # squared; one outlier, which a heavy tail may allow, counts no more
_ERRORS, _SLACK = 6.0, 30.0


def strain(problem: Problem, marginals: Marginals) -> Tensor:
    """`(M,)`: χ² over the most that chance would give. `problem` has a series for each member.

    For the right optimum of the right model, χ² is about the number of values seen. A path that
    loses track does so for a while only, so this takes the worst span of time.
    """
    noise, rows = marginals.noise_mean.square().sum((2, 3)), problem.rows
    chi_square = torch.nn.functional.pad(noise, (0, 0, 0, problem.points - len(noise))).flatten()
    count = torch.zeros_like(chi_square)

    def squares(law: RowLaw) -> Tensor:
        data = law.data
        found = (data.values - law.moment("mean")).square() / law.moment("variance")
        found = found if data.seen is None else found.where(data.seen, torch.nan)
        return found if data.censored is None else found.where(data.censored == 0, torch.nan)

    if len(rows):
        x = marginals.mean.flatten(0, 1)[rows.slot].to(problem.like)
        found = problem.observe(slice(None), x, squares).flatten(1).double()
        chi_square.index_add_(0, rows.slot, found.clamp_max(_LARGEST_RESIDUAL).nansum(1))
        count.index_add_(0, rows.slot, (~found.isnan()).sum(1).double())
    sums = torch.stack([chi_square, count], 1).unflatten(0, (problem.points, -1)).cumsum(0)
    sums = torch.cat([torch.zeros_like(sums[:1]), sums])
    ratios = [_over_chance(*sums[-1].unbind(-1))]
    for halvings in range(1, problem.points.bit_length()):
        length = problem.points >> halvings
        within, seen = (sums[length:] - sums[:-length]).unbind(-1)
        # Rows outside a span can pull on the state at its ends.
        ratios.append(_over_chance(within, seen + problem.states).amax(0))
    return torch.stack(ratios).amax(0)


def _over_chance(chi_square: Tensor, count: Tensor) -> Tensor:
    return (chi_square / (count + _ERRORS * (2 * count).sqrt() + _SLACK)).nan_to_num(torch.inf)
