"""Measuring the shape of a surface around a point."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from apis_torch.fitting.quadratic import Axes
from apis_torch.fitting.surface import Point, Surface

Measure = Callable[[Tensor], list[Point]]  # at each of (D, p)
_LONGEST = 0.5  # of a difference, in a logarithm
_MOST_SURVEYS = 12
_WALK, _WALKS = 1.5, 12  # the steps by which a logarithm is followed across a plateau


def survey(surface: Surface, here: Point) -> tuple[Tensor, Tensor]:
    """For each entry alone, the width over which the surface bends, and whether it matters at all.

    This makes the fit indifferent to the units of the parameters.
    """
    bounded, least = surface.parameters.bounded, 0.05 + 8 * here.error
    widths, matters = torch.ones_like(here.z), torch.zeros_like(bounded)
    lengths = torch.where(bounded, 0.3, 0.1 * here.z.abs().where(here.z != 0, 1.0))
    ceilings, open_ = torch.where(bounded, _LONGEST, math.inf).tolist(), list(range(len(here.z)))
    for _ in range(_MOST_SURVEYS):
        steps, waiting, open_ = torch.diag(lengths)[open_], open_, []
        for index, up, down in zip(waiting, *_sides(surface.values, here.z, steps), strict=True):
            length, bend = float(lengths[index]), abs(up.value + down.value - 2 * here.value)
            change = max(
                abs(side.value - here.value) - 4 * (side.error + here.error) for side in (up, down)
            )
            matters[index] |= change > 1e-6 * (1 + abs(here.value))
            if math.isfinite(bend):
                widths[index] = length / math.sqrt(max(bend, least))
            if bend > 1000 * least:
                lengths[index] *= max(math.sqrt(30 * least / bend), 0.1)
                ceilings[index] = length / 2
            elif bend < least and 2 * length < ceilings[index]:
                lengths[index] = min(
                    length * math.sqrt(30 * least / max(bend, least / 30)), ceilings[index]
                )
            else:
                continue
            open_.append(index)
        if not open_:
            break
    return widths, matters


def _sides(measure: Measure, z: Tensor, steps: Tensor) -> tuple[list[Point], list[Point]]:
    """The points z + step and z − step, for each row of `steps`."""
    points = measure(torch.cat([z + steps, z - steps]))
    return points[: len(steps)], points[len(steps) :]


def _living_sides(
    measure: Measure, z: Tensor, steps: Tensor, bounded: Tensor
) -> tuple[Tensor, list[tuple[Point, Point] | None]]:
    """The same, with each step shortened until both its points are alive, if they ever are."""
    steps = steps / ((steps * bounded).abs().amax(1, keepdim=True) / _LONGEST).clamp_min(1.0)
    pairs: list[tuple[Point, Point] | None] = [None] * len(steps)
    for shrink in (1, 4, 4, 16):
        if not (dead := [index for index, pair in enumerate(pairs) if pair is None]):
            break
        steps[dead] /= shrink
        for index, up, down in zip(dead, *_sides(measure, z, steps[dead]), strict=True):
            pairs[index] = (up, down) if up.alive and down.alive else None
    return steps, pairs


def differenced(surface: Surface, here: Point, axes: Axes) -> Point:
    """The point with a gradient from differences of the value, which sees jumps too."""

    def with_common_noise(z: Tensor) -> list[Point]:
        return [surface.measure(one, gradient=False) for one in z]

    wanted = axes.steps.T * min(max(10 * here.error, 0.1), 0.7)
    steps, pairs = _living_sides(with_common_noise, here.z, wanted, surface.parameters.bounded)
    rises = [(pair[0].value - pair[1].value) / 2 if pair else 0.0 for pair in pairs]
    return here._replace(gradient=torch.linalg.solve(steps, here.z.new_tensor(rises)))


def information(measure: Measure, z: Tensor, steps: Tensor, bounded: Tensor) -> Tensor:
    """The curvature, from differences of the gradient along the columns of `steps`."""
    basis, pairs = _living_sides(measure, z, steps.T, bounded)
    falls = [(pair[1].gradient - pair[0].gradient) / 2 if pair else 0 * z for pair in pairs]
    # Made symmetric in the steps' own basis, where all entries are equally noisy.
    local, inverse = basis @ torch.stack(falls).T, torch.linalg.inv(basis)
    return inverse @ ((local + local.T) / 2) @ inverse.T


class Audit(NamedTuple):
    """What the surface looks like two standard errors away.

    Attributes:
        misshapen: The axes along which it is nothing like its quadratic.
        contradicted: Whether the values contradict the gradients.
    """

    misshapen: Tensor
    contradicted: bool


def audit(measure: Measure, here: Point, axes: Axes) -> Audit:
    misshapen, contradicted = torch.zeros_like(axes.flat), False
    bent, steps = (~axes.flat).nonzero()[:, 0].tolist(), 2 * axes.steps.T[~axes.flat]
    for index, step, up, down in zip(bent, steps, *_sides(measure, here.z, steps), strict=True):
        sides = up, down
        drop, error = min((here.value - side.value, side.error) for side in sides)
        noise = 2 * math.hypot(error, here.error)
        misshapen[index] = not 0.3 - noise < drop < 8 + noise  # the quadratic's is 2
        if up.alive and down.alive and max(here.value - side.value for side in sides) < 8:
            simpson = float((up.gradient + 4 * here.gradient + down.gradient) @ step) / 3
            slack = 0.3 + 5 * math.hypot(up.error, down.error) + 0.2 * abs(simpson)
            contradicted |= abs(up.value - down.value - simpson) > slack
    return Audit(misshapen, contradicted)


def highest(surface: Surface, here: Point, steps: Tensor) -> Point:
    """The best of a few points on either side, along each column of `steps`."""
    lengths = steps.new_tensor([2, -2, 1 / 2, -1 / 2, 1 / 8, -1 / 8])
    tried = surface.values(here.z + (steps.T[:, None] * lengths[:, None]).flatten(0, 1))
    return max([here, *tried], key=lambda point: point.value - 3 * point.error)


def walk(surface: Surface, here: Point, index: int, sign: int) -> tuple[Point, bool]:
    """Follow one logarithm until the surface falls: the best point met, and whether it did fall."""
    best = here
    for count in range(1, _WALKS + 1):
        z = here.z.clone()
        z[index] += sign * _WALK * count
        point = surface.measure(z, gradient=False)
        if not point.alive or point.error > 1 + 3 * here.error:
            # Far out on a plateau it is the arithmetic that gives way, not the model.
            return best, count <= 3
        if point.value - 3 * point.error > best.value - 3 * best.error:
            best = point
        if point.value < best.value - 2 - 3 * point.error:
            return best, True
    return best, False
