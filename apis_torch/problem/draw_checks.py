"""The entry check of a simulator: take some real steps, and name what is wrong with them."""

import math
import pickle
import random
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution

from apis_torch.draws import kinds
from apis_torch.draws.drawers import Drawer, Gaussian, sample_of
from apis_torch.errors import InputError
from apis_torch.problem.calendar import ALIKE_SPANS, describe_time
from apis_torch.problem.calls import At, Style
from apis_torch.problem.findings import Finding
from apis_torch.problem.problem import Problem
from apis_torch.problem.seeding import seeded
from apis_torch.problem.stepping import STEERED, Draws, StepMethod, gaussian_end, recalled_step
from apis_torch.problem.writes import refusing_writes

_STEPS, _MOST_LABELS = 24, 64
_COUNTS = ("Poisson", "Binomial", "Coin")
_NEVER_NEGATIVE = ("scale", "rate", "concentration", "df", "probs")
_KEEP = "Keep every count from going below zero, and every chance within one"
_LARGEST_SINGLE = 2**24  # up to which float32 holds every whole number


class _Watcher(Drawer):
    """Notes each draw, and looks at its arguments. Its noise leaves torch's generator alone.

    Args:
        generic: Let every outcome be likely, so that all that a step can do shows at once.
    """

    def __init__(self, x: Tensor, seed: int, generic: bool = False) -> None:
        super().__init__(x)
        self.generator, self.generic = torch.Generator().manual_seed(seed), generic
        self.kinds, self.laws, self.faults = list[str](), list[str](), list[str]()
        self.labels: list[tuple[Tensor, int]] = []  # those drawn, with the largest there can be

    def __call__(self, law: Distribution) -> Tensor:
        for name, value in getattr(law, "__dict__", {}).items():
            if name in _NEVER_NEGATIVE and isinstance(value, Tensor) and (value < 0).any():
                self.faults.append(
                    f"draws from a {type(law).__name__} whose {name} is negative: "
                    f"{float(value[value < 0][0]):g}. {_KEEP}"
                )
        found, particles = super().__call__(law), self.x.shape[1]
        labels = [law.param_shape[-1]] if isinstance(law, Categorical) else []
        self.laws.append(f"{type(law).__name__}{[*found.shape[2:], *labels]}")
        if isinstance(law, Bernoulli | Categorical):
            top = labels[0] - 1 if labels else 1
            self.labels += [(one, top) for one in found.reshape(*found.shape[:2], -1).unbind(-1)]
        if particles in found.shape[2:]:
            raise InputError(
                f"step() draws from a {type(law).__name__} of shape {tuple(law.batch_shape)} for x "
                f"of {tuple(self.x.shape)}, so the particles have broadcast against each other. "
                "Keep the last axis everywhere: take the states apart with x.split(1, -1)."
            )
        return found

    def number(self, kind: Any, slots: slice) -> Tensor:
        self.kinds += [type(kind).__name__, *["spare"] * (kind.width - 1)] * kind[0].shape[-1]
        shape = kind.width, *kind[0].shape
        noise = torch.randn(shape, generator=self.generator, device="cpu").to(self.x)
        if self.generic and not isinstance(kind, kinds.Normal | kinds.Gamma):
            return (noise[0] > 0) * kind.largest().clamp(0.0, 1.0)
        value = kind.draw(list(noise), ())[0]
        if (wrong := value.isnan() & self.x.isfinite().all(-1, keepdim=True)).any():
            given = {name: float(field[wrong][0]) for name, field in kind._asdict().items()}
            self.faults.append(_fault(given))
        if isinstance(kind, kinds.Binomial) and self.x.dtype == torch.float32:
            largest = float(kind.total.nan_to_num(0.0, 0.0).max().minimum(self.x.max()))
            if largest > _LARGEST_SINGLE:
                self.faults.append(
                    f"draws from a count of {largest:g}, in which float32 loses single "
                    "individuals. Use float64, as model.double() does"
                )
        return value

    def other(self, law: Distribution, batch: torch.Size, slots: slice) -> Tensor:
        self.kinds += [f"other {type(law).__name__}"] * (slots.stop - slots.start)
        seed = int(torch.randint(2**62, (), generator=self.generator, device="cpu"))
        with seeded(self.x.device, seed):
            return sample_of(law, batch)


def _fault(given: dict[str, float]) -> str:
    total, (name, value) = given.get("total", 0.0), list(given.items())[-1]
    if total < 0:
        return (
            f"draws from a count of {total:g}, which is negative. Let competing exits share a "
            "compartment with apis.exits"
        )
    if math.isfinite(total) and total % 1:
        return (
            f"draws from a count of {total:g}, which is not whole. Round the start, and add only "
            "draws to it"
        )
    return f"draws with a {name} of {value:g}, which is negative, too large or undefined. {_KEEP}"


def _generators(device: torch.device) -> bytes:
    """The states of those that a step could use unasked."""
    states = [torch.get_rng_state().numpy(), np.random.get_state(), random.getstate()]
    if device.type == "cuda":
        states.append(torch.cuda.get_rng_state(device).numpy())
    return pickle.dumps(states)


class _Seen(NamedTuple):
    end: Tensor
    watcher: _Watcher

    def largest_labels(self) -> list[float]:
        """Of each state that is nothing but a label just drawn; infinite for the others."""
        drawn = self.watcher.labels
        return [
            max((float(top) for label, top in drawn if label.equal(state)), default=math.inf)
            for state in self.end.unbind(1)
        ]


def find_draws(problem: Problem, x: Tensor, explain: Callable[[Exception], InputError]) -> None:
    """From states `(1, n, N)`. This sets `problem.draws` and `problem.noises`."""
    method: Any = problem.methods["step"]
    method.style, n, ends = Style.SINGLE, problem.states, (0, problem.points - 2)

    def step(index: int, x: Tensor, seed: int, generic: bool = False) -> _Seen:
        made: list[_Watcher] = []

        def make(x: Tensor, rest: Tensor) -> _Watcher:
            made.append(_Watcher(x, seed, generic))
            return made[-1]

        watched = method.making(make)
        try:
            with refusing_writes(watched) if index in ends else nullcontext():
                end = problem.call(watched, problem.at(index), x, lambda value, x, place: value)
            return _Seen(end.mT, made[-1])
        except InputError:
            raise
        except Exception as error:
            raise explain(error) from error

    count, start = problem.points - 1, x
    indices = sorted(
        {*range(min(count, _STEPS)), *torch.linspace(0, count - 1, _STEPS).long().tolist()}
    )
    first, tops = step(0, x, 0).watcher, []
    for index in indices:
        origin, before = problem.emptied(index, x), _generators(x.device)
        x, watcher = seen = step(index, origin, index)
        tops.append(seen.largest_labels())
        when = describe_time(float(problem.times[index, 0]), problem.series[0].calendar)
        if watcher.laws != first.laws:
            raise InputError(
                "step() must make the same draws in every step, but drew "
                f"{', '.join(first.laws) or 'nothing'} "
                f"at first and {', '.join(watcher.laws) or 'nothing'} at time {when}. Draw always, "
                "and choose with torch.where or a rate of zero."
            )
        again = step(index, origin, index).end if index in ends else x
        if not (
            before == _generators(x.device) and torch.equal(x.nan_to_num(), again.nan_to_num())
        ):
            raise InputError(
                "step() takes a random number without draw, so it cannot be weighted. Write "
                "draw(law) for law.sample(), and draw(Normal(0.0, 1.0)) for torch.randn."
            )
        if watcher.faults and index < _STEPS:  # later ones have jumped ahead in time
            raise InputError(f"At time {when}, step() {watcher.faults[0]}.")
        x = x.where(x.isfinite().all(1, keepdim=True), start)
    whole, x = (start == start.round()).all(2)[0] & (x == x.round()).all(2)[0], start
    whole[list(problem.accumulators)] = True
    for index in range(n + 2):
        seen = step(indices[index % len(indices)], problem.emptied(0, x), index, generic=True)
        x, tops = seen.end, [*tops, seen.largest_labels()]
        whole &= ((x == x.round()) | ~x.isfinite()).all(2)[0]
    largest = [max(own) for own in zip(*tops, strict=True)]
    for state, values in enumerate(start[0]):
        if not (whole[state] and values.min() >= 0 and values.max() <= largest[state] < math.inf):
            largest[state] = (
                _largest_label(problem, start, state, step) if whole[state] else math.inf
            )
    problem.noises = max(len(first.kinds), 1)
    problem.draws = Draws(
        tuple(first.kinds[::-1]) or ("spare",), tuple(whole.tolist()), tuple(largest)
    )
    problem.draws = problem.draws._replace(
        listable=_is_listable(problem, start),
        uses_dt=_uses_dt(problem, start),
        uses_t=_uses_t(problem, start),
    )


def _largest_label(problem: Problem, x: Tensor, state: int, step: Callable[..., _Seen]) -> float:
    """A state by which the model looks something up has one."""

    def works(label: int) -> bool:
        moved = x.index_fill(1, torch.tensor([state], device=x.device), label)
        try:
            step(0, moved, 0)
            if len(problem.rows):
                problem.methods["observation"](problem.rows.at(slice(1)), moved.mT, lambda *_: x)
        except Exception:
            return False
        return True

    if not x.is_cpu or works(_MOST_LABELS) or not works(0):  # a GPU does not survive the error
        return math.inf
    return float(next(label for label in range(1, _MOST_LABELS + 1) if not works(label)) - 1)


def _is_listable(problem: Problem, x: Tensor) -> bool:
    assert problem.draws is not None
    names = problem.draws.kinds
    if not set(names) <= {"Normal", *_COUNTS} or (x.dtype != torch.float64 and x.abs().max() > 1e5):
        return False
    normal = x.new_tensor([name == "Normal" for name in names])[:, None]
    shocks = torch.randn(1, len(names), x.shape[-1], dtype=x.dtype, device=x.device)
    counts = shocks.abs() * (1 - normal)
    rare = recalled_step(problem, problem.at(0), x, counts).spread.clamp(1e-6, 1.0)
    below, middle, above = (
        recalled_step(problem, problem.at(0), x, (counts > 0.7) / rare + shocks * normal * sign)
        for sign in (-2, 0, 2)
    )

    def same(a: Tensor, b: Tensor) -> bool:
        return torch.allclose(
            a, b, 1e3 * torch.finfo(x.dtype).eps, 1e-5 * float(b.nan_to_num().abs().mean()), True
        )

    return same((below.end + above.end) / 2, middle.end) and same(above.mean, middle.mean)


def _uses_t(problem: Problem, x: Tensor) -> bool:
    """Values would not tell: a season may have no effect at the present parameters."""
    uses = []

    class Watched(Tensor):
        @classmethod
        def __torch_function__(cls, func: Any, *arguments: Any, **options: Any) -> Any:
            uses.append(func)
            return super().__torch_function__(func, *arguments, **options)

    method = cast(StepMethod, problem.methods["step"]).making(lambda x, rest: Gaussian(x, None))
    step = method.step
    method.step = lambda t, *rest, **inputs: step(t.as_subclass(Watched), *rest, **inputs)
    problem.call(method, problem.at(0), x, lambda value, x, place: value)
    return bool(uses)


def _uses_dt(problem: Problem, x: Tensor) -> bool:
    at = problem.at(0)
    column, noise = at.covariates.column, torch.rand(1, problem.noises, x.shape[-1]).to(x)

    def halved(name: str) -> Tensor:
        return column(name) / 2 if getattr(name, "part", "") == "length" else column(name)

    other = At(at.t, type(at.covariates)(at.covariates.names, halved), 0)
    return not torch.equal(
        *(gaussian_end(problem, one, x + 1, noise).nan_to_num() for one in (at, other))
    )


def note_unsteered(problem: Problem) -> None:
    assert problem.draws is not None
    laws = {name.split()[1] for name in problem.draws.kinds if name not in (*STEERED, "spare")}
    if laws:
        text = (
            f"step() draws from {', '.join(sorted(laws))}, which is neither steered nor compiled. "
            "The result stays exact, but takes longer."
        )
        for findings in problem.findings:
            findings.append(Finding(text))


def note_uneven_steps(problem: Problem) -> None:
    assert problem.draws is not None
    if problem.draws.uses_dt:
        return
    for grid, findings in zip(problem.grids, problem.findings, strict=True):
        steps = grid.times.diff()
        if len(steps) and steps.max() > ALIKE_SPANS * steps.min():
            text = (
                f"step() ignores dt, so it is taken once over {steps.min():.4g} as over "
                f"{steps.max():.4g}. If rows are missing, pass the length of one step as dt."
            )
            findings.append(Finding(text))
