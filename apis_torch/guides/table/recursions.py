"""The forward and backward recursions on a table, as loops.

From each node, a step has one or more *branches*: outcomes of its discrete draws, each with a
Gaussian end. Along an axis of whole numbers that Gaussian is a point. A term is left out if it lies
more than `depth` nats below the likeliest node of its grid point.
"""

import math
from typing import NamedTuple

from torch import Tensor

from apis_torch.compiler.native import Native, Numbers

_ROOT_TAU = math.sqrt(math.tau)
_THINNEST = 0.4  # spacings; a narrower Gaussian could slip between the nodes
_DEEPEST_UNSCALED = 600.0  # nats, short of underflow
_NOTABLE = 1e-5  # of the posterior
HELD = 0.8  # of the depth: terms down to there must find nodes, and the rest need not
_UNSTABLE = 1.5  # a step's slope
SHARPEST = 16.0  # squared; an unresolved term can only be wrong by its own mass


class Branches(NamedTuple):
    """In float64, with the branches on the last axis.

    Attributes:
        first, end: For each node, the range of its branches; None if each has its own one.
        log_chance: Likewise None for one each.
        mean: `(n, ·)`.
        root: `(1 or 3, ·)`, of the covariance: the last state's given the first, the first's, and
            the slope between them.
        standard, loading: `(m, ·)` and `(m, n, ·)`: the step's standardised draws are, in the
            mean, the former plus the latter times the standardised end.
    """

    first: Tensor | None
    end: Tensor | None
    log_chance: Tensor | None
    mean: Tensor
    root: Tensor
    standard: Tensor | None
    loading: Tensor | None


class Forward(NamedTuple):
    """For each node, the log of its filtered mass and its predicted one as `mass` × e^`scale`.

    Attributes:
        levels: `(T, B)`, what was taken off the former to make its largest zero.
        reach: `(2, T, B, 2)`, the lowest and the highest place that any `HELD` term wanted.
    """

    log_mass: Numbers
    mass: Numbers
    scale: Numbers
    levels: Numbers
    reach: Numbers


class Backward(NamedTuple):
    """What the posterior says.

    Attributes:
        mass: Of each node.
        sharpness: `(T, B, 2)`, the mean eighth power of the spacing over the narrowest feature.
        deepest: `(T, B)`, the greatest depth of a notable term.
        pulls: `(3 or 6, branches)`: each one's mass, times 1, e and e² of its last standardised
            coordinate, and then of the first, and their product. Or None.
        draws: `(m, 1 + m, nodes)`: mass times the mean of the draws, and their products. Or None.
    """

    mass: Numbers
    sharpness: Numbers
    deepest: Numbers
    pulls: Numbers
    draws: Numbers


def _branches_of(branches: Branches, node: int) -> tuple[int, int]:
    if branches.first is None:
        return node, node + 1
    return branches.first[node], branches.end[node]  # type: ignore[index,return-value]


def _gaussian(
    branches: Numbers, branch: int, spacing: Numbers, whole: Numbers
) -> tuple[float, ...]:
    """Its means, its roots, and the weight of a node under its peak."""
    two = len(branches.mean) == 2
    outer_root = 0.0 if whole[0] else max(branches.root[1, branch], _THINNEST * spacing[0])
    inner_root = 0.0 if whole[1] else max(branches.root[0, branch], _THINNEST * spacing[1])
    weight = 1.0 if whole[0] else spacing[0] / (_ROOT_TAU * outer_root)
    weight *= 1.0 if whole[1] else spacing[1] / (_ROOT_TAU * inner_root)
    outer, slope = (branches.mean[0, branch], branches.root[2, branch]) if two else (0.0, 0.0)
    return (
        outer,
        branches.mean[len(branches.mean) - 1, branch],
        outer_root,
        inner_root,
        slope,
        weight,
    )


def _span(mean: float, reach: float, origin: float, spacing: float, count: int) -> tuple[int, int]:
    """The nodes within reach, or the one at the mean."""
    low = max((mean - reach - origin) / spacing - 1e-6, 0.0)
    high = min((mean + reach - origin) / spacing + 1e-6, count - 1.0)
    return (math.ceil(low), math.floor(high) + 1) if low <= high else (0, 0)


def _want(reach: Numbers, point: int, series: int, axis: int, mean: float, radius: float) -> None:
    reach[0, point, series, axis] = min(reach[0, point, series, axis], mean - radius)
    reach[1, point, series, axis] = max(reach[1, point, series, axis], mean + radius)


def _is_unstable(boxes: Numbers, branches: Numbers, point: int, series: int, node: int) -> int:
    """Whether the step drives neighbouring nodes apart. Far out, Euler's does so without end."""
    count, unstable = boxes.count[point, series], 0
    for state in range(len(branches.mean) if branches.first is None else 0):
        axis, first = state + 2 - len(branches.mean), boxes.first[point, series]
        step, own, apart = 1 if axis else count[1], branches.mean[state, node], math.inf
        for other in range(node - step, node + 2 * step, 2 * step):
            if first <= other < first + count[0] * count[1]:
                apart = min(apart, abs(branches.mean[state, other] - own))
        unstable += 1 if _UNSTABLE * boxes.spacing[point, series, axis] < apart < math.inf else 0
    return unstable


def _bell(height: float, f: float, stride: float) -> tuple[float, float]:
    """exp(height − f²/2), and the factor that leads to the next node's."""
    return math.exp(height - f * f / 2), math.exp(-stride * (f + stride / 2))


def _scatter(
    boxes: Numbers,
    branches: Numbers,
    out: Numbers,
    point: int,
    series: int,
    depth: float,
    tame: int,
    peaks: int,
) -> float:
    """From a grid point to the next: the terms, or only their `peaks`. This gives the work."""
    origin, spacing = boxes.origin[point + 1, series], boxes.spacing[point + 1, series]
    count, whole = boxes.count[point + 1, series], boxes.whole[point + 1, series]
    source, target, work = boxes.first[point, series], boxes.first[point + 1, series], 0.0
    for node in range(
        source, source + boxes.count[point, series, 0] * boxes.count[point, series, 1]
    ):
        if not out.log_mass[node] > -depth:
            continue
        begin, end = _branches_of(branches, node)
        for branch in range(begin, end):
            level = out.log_mass[node] + (
                0.0 if branches.log_chance is None else branches.log_chance[branch]
            )
            if not level > -depth:
                continue
            outer, inner, outer_root, inner_root, slope, weight = _gaussian(
                branches, branch, spacing, whole
            )
            if not abs(outer + inner + slope + outer_root + inner_root) < math.inf:
                continue
            radius = math.sqrt(2 * (depth + level))
            if level > -HELD * depth and not (
                tame and _is_unstable(boxes, branches, point, series, node)
            ):
                held = math.sqrt(2 * (HELD * depth + level))
                _want(out.reach, point + 1, series, 0, outer, held * outer_root)
                held *= math.sqrt(slope * slope + inner_root * inner_root)
                _want(out.reach, point + 1, series, 1, inner, held)
            first_row, end_row = _span(outer, radius * outer_root, origin[0], spacing[0], count[0])
            stride = 0.0 if whole[1] else spacing[1] / inner_root
            narrowing = math.exp(-stride * stride)
            for row in range(first_row, end_row):
                e = 0.0 if whole[0] else (origin[0] + row * spacing[0] - outer) / outer_root
                centre, left = inner + slope * e, math.sqrt(max(radius * radius - e * e, 0.0))
                low, high = _span(centre, left * inner_root, origin[1], spacing[1], count[1])
                f = 0.0 if whole[1] else (origin[1] - centre) / inner_root + low * stride
                base = target + row * count[1]
                height = level - e * e / 2
                work = work + 12 + high - low
                term, factor = _bell(height, f, stride)
                for place in range(base + low, base + high):
                    if depth <= _DEEPEST_UNSCALED:
                        out.mass[place] += weight * term
                    elif peaks:
                        out.scale[place] = max(out.scale[place], height - f * f / 2)
                    else:
                        out.mass[place] += weight * math.exp(height - f * f / 2 - out.scale[place])
                    term, factor, f = term * factor, factor * narrowing, f + stride
    return work


@Native
def forward(
    boxes: Numbers,
    branches: Branches,
    log_g: Numbers,
    depth: float,
    tame: int,
    limit: float,
    out: Forward,
) -> float:
    """`log_g` holds the start too. It gives the terms that it summed, and stops at the `limit`.

    If `tame`, an unstable step does not count towards the reach.
    """
    work = 0.0
    for series in range(boxes.first.shape[1]):
        for point in range(len(boxes.first)):
            first, count = boxes.first[point, series], boxes.count[point, series]
            end, peak = first + count[0] * count[1], -math.inf
            if end == first or work > limit:
                break
            for node in range(first, end):
                out.mass[node] = 0.0 if point else 1.0
                out.scale[node] = -depth - 1 if point and depth > _DEEPEST_UNSCALED else 0.0
            for peaks in range(int(depth > _DEEPEST_UNSCALED) if point else -1, -1, -1):
                work += _scatter(boxes, branches, out, point - 1, series, depth, tame, peaks)
            for node in range(first, end):
                value = (
                    math.log(out.mass[node]) + out.scale[node] + log_g[node]
                    if out.mass[node] > 0
                    else -math.inf
                )
                out.log_mass[node], peak = value, max(peak, value)
            out.levels[point, series] = peak
            for node in range(first, end if peak > -math.inf else first):
                out.log_mass[node] -= peak
    return work


def _eighth(square: float) -> float:
    return square * square * square * square


def _separation(branches: Numbers, node: int, branch: int, other: int, gaussian: Numbers) -> float:
    """How far the same branch of another node ends from this one, squared, in its own spreads."""
    begin, end = _branches_of(branches, node)
    other_begin, other_end = _branches_of(branches, other)
    if other_end - other_begin != end - begin:
        return 0.0
    twin, last = other_begin + branch - begin, len(branches.mean) - 1
    e = (branches.mean[0, twin] - gaussian[0]) / gaussian[2] if gaussian[2] > 0 else 0.0
    f = (
        (branches.mean[last, twin] - gaussian[1] - gaussian[4] * e) / gaussian[3]
        if gaussian[3] > 0
        else 0.0
    )
    return min(SHARPEST, e * e + f * f)


def _note_draws(branches: Numbers, branch: int, node: int, sums: Numbers, draws: Numbers) -> None:
    mass, inner, inner_square, outer, outer_square, cross = sums
    last = len(branches.mean) - 1
    for i in range(len(draws)):
        u = 0.0 if branches.standard is None else branches.standard[i, branch]
        a, b = branches.loading[i, 0, branch] * last, branches.loading[i, last, branch]
        shift = a * outer + b * inner
        draws[i, 0, node] += mass * u + shift
        for j in range(i + 1):
            v = 0.0 if branches.standard is None else branches.standard[j, branch]
            c, d = branches.loading[j, 0, branch] * last, branches.loading[j, last, branch]
            spread = (
                a * c * (outer_square - mass)
                + b * d * (inner_square - mass)
                + (a * d + b * c) * cross
            )
            draws[i, 1 + j, node] += mass * u * v + u * (c * outer + d * inner) + v * shift + spread


def _gather(
    boxes: Numbers,
    found: Numbers,
    point: int,
    series: int,
    level: float,
    depth: float,
    gaussian: Numbers,
) -> tuple[float, ...]:
    """The terms of one branch, as `Backward.pulls` has them. `found.mass` holds ratios by now."""
    origin, spacing = boxes.origin[point + 1, series], boxes.spacing[point + 1, series]
    count, whole = boxes.count[point + 1, series], boxes.whole[point + 1, series]
    outer, inner, outer_root, inner_root, slope, weight = gaussian
    mass, inner_sum, inner_square, outer_sum, outer_square, cross = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    radius, stride = math.sqrt(2 * (depth + level)), 0.0 if whole[1] else spacing[1] / inner_root
    first_row, end_row = _span(outer, radius * outer_root, origin[0], spacing[0], count[0])
    narrowing = math.exp(-stride * stride)
    for row in range(first_row, end_row):
        e = 0.0 if whole[0] else (origin[0] + row * spacing[0] - outer) / outer_root
        centre, left = inner + slope * e, math.sqrt(max(radius * radius - e * e, 0.0))
        low, high = _span(centre, left * inner_root, origin[1], spacing[1], count[1])
        f = 0.0 if whole[1] else (origin[1] - centre) / inner_root + low * stride
        base, height = boxes.first[point + 1, series] + row * count[1], level - e * e / 2
        zeroth, first, second = 0.0, 0.0, 0.0
        bell, factor = _bell(height, f, stride)
        for place in range(base + low, base + high):
            if depth > _DEEPEST_UNSCALED:
                bell = math.exp(height - f * f / 2 - found.scale[place])
            term = found.mass[place] * bell
            zeroth, first, second = zeroth + term, first + term * f, second + term * f * f
            bell, factor, f = bell * factor, factor * narrowing, f + stride
        mass, inner_sum, inner_square = mass + zeroth, inner_sum + first, inner_square + second
        outer_sum = outer_sum + e * zeroth
        outer_square = outer_square + e * e * zeroth
        cross = cross + e * first
    return (
        weight * mass,
        weight * inner_sum,
        weight * inner_square,
        weight * outer_sum,
        weight * outer_square,
        weight * cross,
    )


def _step_back(
    boxes: Numbers,
    branches: Numbers,
    found: Numbers,
    point: int,
    series: int,
    depth: float,
    out: Numbers,
) -> None:
    spacing, whole = boxes.spacing[point + 1, series], boxes.whole[point + 1, series]
    source, count = boxes.first[point, series], boxes.count[point, series]
    for node in range(source, source + count[0] * count[1]):
        out.mass[node] = 0.0
        if not found.log_mass[node] > -depth:
            continue
        begin, end = _branches_of(branches, node)
        for branch in range(begin, end):
            level = found.log_mass[node] + (
                0.0 if branches.log_chance is None else branches.log_chance[branch]
            )
            if not level > -depth:
                continue
            gaussian = _gaussian(branches, branch, spacing, whole)
            sums = _gather(boxes, found, point, series, level, depth, gaussian)
            if not sums[0] > 0:
                continue
            out.mass[node] += sums[0]
            if out.pulls is not None:
                out.pulls[0, branch] += sums[0]
                out.pulls[1, branch] += sums[1]
                out.pulls[2, branch] += sums[2]
                if len(out.pulls) > 3:
                    out.pulls[3, branch] += sums[3]
                    out.pulls[4, branch] += sums[4]
                    out.pulls[5, branch] += sums[5]
            if out.draws is not None:
                _note_draws(branches, branch, node, sums, out.draws)
            if sums[0] > _NOTABLE:
                reached = (sums[2] + sums[4]) / (2 * sums[0]) - level
                out.deepest[point, series] = max(out.deepest[point, series], reached)
            for axis in range(2 if sums[0] > _NOTABLE * _NOTABLE else 0):
                if not whole[axis]:
                    ratio = spacing[axis] / branches.root[1 - axis, branch]
                    out.sharpness[point + 1, series, axis] += sums[0] * _eighth(
                        min(ratio * ratio, SHARPEST)
                    )
                step = 1 if axis else count[1]
                place = (node - source) // step % count[axis]
                # The lesser side, since finer nodes cannot resolve a jump.
                if not boxes.whole[point, series, axis] and 0 < place < count[axis] - 1:
                    below = _separation(branches, node, branch, node - step, gaussian)
                    above = _separation(branches, node, branch, node + step, gaussian)
                    out.sharpness[point, series, axis] += sums[0] * _eighth(min(below, above))


@Native
def backward(
    boxes: Numbers, branches: Branches, log_g: Numbers, depth: float, found: Forward, out: Backward
) -> None:
    """After `forward`, whose predicted masses it overwrites."""
    for series in range(boxes.first.shape[1]):
        later = 0
        for point in range(len(boxes.first) - 1, -1, -1):
            first, count = boxes.first[point, series], boxes.count[point, series]
            end, total = first + count[0] * count[1], 0.0
            if later:
                _step_back(boxes, branches, found, point, series, depth, out)
            else:
                for node in range(first, end):
                    out.mass[node] = math.exp(found.log_mass[node])
                    total += out.mass[node]
                for node in range(first, end):
                    out.mass[node] = out.mass[node] / total if total > 0 else 0.0
                found.levels[point, series] += math.log(total) if end > first else 0.0
                later = end - first
            for node in range(first, end):
                mass = out.mass[node]
                found.mass[node] = mass / found.mass[node] if mass > 0 else 0.0
                for axis in range(2 if mass > _NOTABLE * _NOTABLE else 0):
                    step = 1 if axis else count[1]
                    if (
                        not boxes.whole[point, series, axis]
                        and 1 < (node - first) // step % count[axis] < count[axis] - 2
                    ):
                        out.sharpness[point, series, axis] += mass * _eighth(
                            _bend(log_g, node, step)
                        )


def _bend(log_g: Numbers, node: int, step: int) -> float:
    """The least of three second differences, which is so of a peak and not of a jump."""
    least = 256.0
    for middle in range(node - step, node + 2 * step, step):
        bend = 2 * log_g[middle] - log_g[middle - step] - log_g[middle + step]
        least = min(least, bend if abs(bend) < math.inf else 0.0)
    return max(least, 0.0)
