"""One pass over the rows, which asks of each what the particles before it expected."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, VonMises

from apis_torch.errors import InputError
from apis_torch.problem.densities import CORRELATED, per_channel
from apis_torch.problem.likelihood import RowLaw
from apis_torch.results.observing import Observer
from apis_torch.sampling.deaths import Deaths, is_sound
from apis_torch.sampling.extinction import extinction
from apis_torch.sampling.resampling import Resampler
from apis_torch.sampling.rollout import Beginning
from apis_torch.sampling.sampler import Sampler
from apis_torch.sampling.stepping import Stepper
from apis_torch.sampling.weights import family_sums

_FAMILY_LIFE = (
    4  # errors are those among the ancestors of between one and two times so many rows ago
)


class Prediction(NamedTuple):
    """Of one row, in float64.

    Attributes:
        effective: How many independent particles the row is known from.
        mean, std, below, up_to: `(d,)`. The last two are P(Y < y) and P(Y ≤ y).
    """

    log_evidence: Tensor
    error: Tensor
    effective: Tensor
    mean: Tensor
    std: Tensor
    below: Tensor
    up_to: Tensor


def predictions(stepper: Stepper, particles: int) -> Iterator[Prediction]:
    """For one series, under a mixture that holds the model."""
    sampler, problem = stepper.sampler, stepper.sampler.problem
    observer, begun = Observer(problem), Beginning.draw(stepper.sampler, particles)
    generator = torch.Generator(problem.like.device).manual_seed(begun.noise.key)
    resampler, deaths = Resampler(sampler, particles, 1, generator), Deaths(problem.like, 1)
    slots = torch.arange(particles, device=problem.like.device)
    families, younger = slots, slots
    total, shares = (
        slots.new_tensor(math.log(particles), dtype=torch.float64),
        torch.ones_like(slots) / particles,
    )
    has_values = problem.series[0].values.isfinite().any(1).tolist()
    given, first, passage = dict[str, Tensor](), 0, begun.passage
    for count, point in enumerate(sorted({0, *observer.rows.observed_points()})):
        if point:
            passage = stepper.cross(first, point, given, {}, begun.noise)
        log_weights = resampler.log_weights[0] - _log_mixture(sampler, given, passage.log_ratios)
        log_weights = log_weights.nan_to_num(-math.inf, neginf=-math.inf).where(
            is_sound(passage.end)[0], -math.inf
        )
        passage = deaths.bury(point, passage, resampler.log_weights)
        x, rows = passage.end.mT, observer.rows.between(point, point + 1)
        for row in range(rows.start, rows.stop):
            chosen, before = slice(row, row + 1), log_weights.softmax(0).nan_to_num(0.0)
            effective, *expected = _expected(observer, chosen, x, before)
            figures = [0 * total, 0 * total, effective]
            if has_values[row]:
                log_g = observer.ask(chosen, x, RowLaw.log_prob).expand(1, particles)[0]
                log_weights = (log_weights + log_g).nan_to_num(-math.inf, neginf=-math.inf)
                earlier, total = (total, shares), log_weights.logsumexp(0)
                shares = family_sums(log_weights.softmax(0), families)
                effective = effective.minimum(1 / shares.square().sum())
                figures = [total - earlier[0], (shares - earlier[1]).norm(), effective]
            yield Prediction(*figures, *expected)
        if count % _FAMILY_LIFE == 0:
            families, younger = younger, slots
            shares = family_sums(log_weights.softmax(0), families)
        if point < problem.points - 1:
            stage, given = resampler.weigh(point, passage, resample=True)
            families, younger = stage.onward(torch.stack([families, younger])[None])[0]
        first = point
    if not total.isfinite() or resampler.extinct.any():
        raise extinction(sampler, 0)


def _log_mixture(sampler: Sampler, given: dict[str, Tensor], log_ratios: Tensor | None) -> Tensor:
    """log q/p of a stretch. Its gain would not do, since a row may have a likelihood of zero."""
    assert sampler.shares is not None and log_ratios is not None
    odds = given.get("log_odds", sampler.shares[0].log()[..., None])
    terms = odds.log_softmax(1) + torch.nn.functional.pad(log_ratios, (0, 0, 1, 0))
    return terms.nan_to_num(-math.inf, math.inf, -math.inf).logsumexp(1)[0]


def _expected(observer: Observer, row: slice, x: Tensor, weights: Tensor) -> list[Tensor]:
    """From each particle's own law where that has a formula, and else from a draw of it."""

    def formulas(law: RowLaw) -> Tensor:
        return torch.cat([law.moment("mean"), law.moment("variance"), law.by_channel(_cdf)], -1)

    valid = observer.ask(row, x, RowLaw.is_valid)[0] & (weights > 0)
    weights = weights * valid / (weights * valid).sum()
    answers = observer.ask(row, x, formulas)[0].double().where(valid[:, None], 0.0)
    means, variances, below = answers.chunk(3, -1)
    up_to = below
    if answers.isnan().any():
        with suppress(InputError):  # a law that cannot be drawn from
            drawn, y = observer.draw(row, x)[0].double(), observer.ask(row, x[:, :1], _as_drawn)[0]
            drawn, unknown = drawn.where(valid[:, None], 0.0), variances.isnan()
            means, variances = drawn.where(unknown, means), variances.where(~unknown, 0.0)
            below, up_to = (
                below.where(~below.isnan(), a.double()) for a in (drawn < y, drawn <= y)
            )
    mean = weights @ means
    parts = weights[:, None] * (variances + (means - mean).square())
    # A few wild paths, as an unstable step makes, may be all that the spread rests on.
    counts = (3 * parts.sum(0) ** 2 / parts.square().sum(0)).nan_to_num(math.inf, math.inf)
    effective = counts.min().minimum(1 / weights.square().sum())
    return [effective, mean, parts.sum(0).sqrt(), weights @ below, weights @ up_to]


def _cdf(law: Distribution, values: Tensor) -> Tensor:
    law = per_channel(law)
    if isinstance(law, CORRELATED):
        law = Normal(law.mean, law.stddev)
    if not law.event_shape and law.has_rsample:  # so it is continuous
        with suppress(NotImplementedError):
            return law.cdf(values)
    return values.new_full((), math.nan)


def _as_drawn(law: RowLaw) -> Tensor:
    """The row's values, with angles in the turn from which they are drawn."""

    def wrapped(law: Distribution, values: Tensor) -> Tensor:
        circular = isinstance(per_channel(law), VonMises)
        return (values + math.pi) % math.tau - math.pi if circular else values

    return law.by_channel(wrapped)
