"""A drug's concentration after one dose or many."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal
from torch.nn.functional import pad

from apis_torch.errors import InputError, warn
from apis_torch.problem.impulses import DoseQuery, ImpulseName, is_impulse
from apis_torch.problem.inputs import Input, SingleDose
from apis_torch.problem.observations import Observations

from .arguments import NO_INPUTS, Inputs, add_positive, add_positive_or_zero, as_values
from .base import CatalogueModel, signal_of
from .per_channel import Likelihoods

_DOSE = 4.5
_EMPTY_DEPOT_STD = 1e-6  # a start that is not known needs a density in every state


class OneCompartment(CatalogueModel):
    """One compartment with first-order elimination, into which the drug flows at a rate r.

        dC = kₑ (r / clearance − C) dt + noise dW

    | `dose_into` | `dose` is | r |
    |---|---|---|
    | None | one oral dose at time 0 | dose kₐ exp(−kₐ t) |
    | None | an input of impulses: oral doses Dᵢ at times tᵢ | Σ Dᵢ kₐ exp(−kₐ (t − tᵢ)), so far |
    | `"depot"` | an input u: the same, or a rate | kₐ A, where dA = (u − kₐ A) dt |
    | `"blood"` | an input u: injections as impulses, or the rate of an infusion | u |

    The start holds at `t0`, so pass `t0=0` if a dose that is no impulse precedes the first row. C
    is the measurement's mean; under `LogNormal` it is the median, and under `Binomial` the odds.
    The defaults suit theophylline, in hours, mg/kg and mg/l.

    Args:
        absorption: kₐ, the rate at which the dose enters the blood.
        elimination: kₑ, the rate at which the drug leaves it.
        clearance: The volume that is cleared per unit of time.
        noise: The strength of the noise.
        dose: A number, or the name of an input that holds each subject's doses; not fitted.
            `from_data` replaces the default by the data's input of impulses, if they have one.
        dose_into: See above. `"depot"` adds A as a second state, which starts empty; it suits
            hundreds of doses. `from_data` chooses `"blood"` if a table gave infusions.
        start: The mean of the first concentration.
        start_std: Its standard deviation; 0 for a known start.
        likelihood: By default `Gaussian(0.7)`.
    """

    state_names: Sequence[str] = ("concentration",)
    channels = 1
    absorption: Tensor
    elimination: Tensor
    clearance: Tensor
    dose: Tensor

    def __init__(
        self,
        *,
        absorption: float = 1.6,
        elimination: float = 0.086,
        clearance: float = 0.04,
        noise: float = 0.3,
        dose: float | str = _DOSE,
        dose_into: str | None = None,
        start: float = 0.0,
        start_std: float = 0.0,
        likelihood: Likelihoods | None = None,
    ) -> None:
        super().__init__()
        if dose_into not in (None, "depot", "blood"):
            raise InputError(f"dose_into must be None, 'depot' or 'blood'; got {dose_into!r}.")
        if dose_into and not isinstance(dose, str):
            raise InputError(f"With dose_into, dose must name an input; got dose={dose!r}.")
        self.dose_into = dose_into
        if dose_into == "blood":  # nothing is absorbed, so a fit must not estimate it
            self.register_buffer("absorption", as_values("absorption", absorption))
        else:
            add_positive(self, "absorption", absorption)
        add_positive(self, "elimination", elimination)
        add_positive(self, "clearance", clearance)
        add_positive_or_zero(self, "noise", noise)
        self.dose_input = dose if isinstance(dose, str) else None
        if self.dose_input is None:
            self.register_buffer("dose", as_values("dose", dose))
        self._set_start(start, start_std)
        self._set_likelihood(likelihood, default_scale=0.7)
        if dose_into == "depot":
            self.state_names = ("concentration", "depot")

    def initial(self) -> Distribution | Tensor:
        if self.dose_into != "depot":
            return super().initial()
        start = pad(self.start, (0, 1))
        spread = pad(self.start_std, (0, 1), value=_EMPTY_DEPOT_STD)
        return start if self.known_start else Normal(start, spread)

    def drift(self, t: Tensor, x: Tensor, inputs: Inputs = NO_INPUTS) -> Tensor:
        name = self.dose_input
        if name is None or self.dose_into is None:
            return self._change(x, self._absorbed(t, inputs))
        if self.dose_into == "blood":
            return self._change(x, inputs[name])
        # A dose fills the depot over one step, but all of it is there to be absorbed at once.
        bolus, begin, length = (inputs[DoseQuery.of(name, p)] for p in ("bolus", "begin", "length"))
        absorbed = self.absorption * (x[..., 1:] + bolus * (1 - (t - begin) / _positive(length)))
        return torch.cat([self._change(x[..., :1], absorbed), inputs[name] - absorbed], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return pad(self.noise.expand(1), (0, 1)) if self.dose_into == "depot" else self.noise

    def signal(self, t: Tensor, x: Tensor) -> Tensor:
        return signal_of(x[..., :1], self.likelihood.link)

    def _change(self, concentration: Tensor, inflow: Tensor) -> Tensor:
        return self.elimination * (inflow / self.clearance - concentration)

    def _absorbed(self, t: Tensor, inputs: Inputs) -> Tensor:
        name, rate = self.dose_input, self.absorption
        listed = inputs if isinstance(inputs, Mapping) else ()
        counts = {str(key): key.doses for key in listed if isinstance(key, ImpulseName)}
        if name is None and counts:
            warn(
                f"OneCompartment ignores the doses in {', '.join(map(repr, counts))}, and takes "
                f"one at time 0. To use them, set dose={next(iter(counts))!r}."
            )
        if name is None or name not in counts:
            dose = self.dose if name is None else inputs[SingleDose(name)]
            return dose * rate * torch.exp(-rate * t.clamp(min=0)) * (t >= 0)
        doses = range(max(counts[name], 1))
        amounts, ages = (
            torch.stack([inputs[DoseQuery.of(name, part, dose)] for dose in doses])
            for part in ("amount", "age")
        )
        # The exact average over the step, so that all of each dose arrives, whatever `dt` is.
        length = _positive(inputs[DoseQuery.of(name, "length")])
        return (amounts * torch.exp(-rate * ages)).sum(0) * -torch.expm1(-rate * length) / length

    @classmethod
    def _complete(cls, series: list[Observations], given: dict[str, Any]) -> dict[str, Any]:
        doses: dict[str, list[Input]] = {}
        for data in series:
            for name, source in data.inputs.items():
                if isinstance(source, Input) and is_impulse(source):
                    doses.setdefault(name, []).append(source)
        # A config always holds the default, which therefore counts as not given.
        if len(doses) == 1 and given.get("dose", _DOSE) == _DOSE:
            given = given | {"dose": next(iter(doses))}
        sources = doses.get(str(given.get("dose")), [])
        if "dose_into" in given or not any(source._durations.any() for source in sources):
            return given
        warn(
            f"{given['dose']!r} holds infusions, so all its doses are taken to go straight into "
            "the blood. Confirm that with dose_into='blood', or set dose_into='depot'."
        )
        return given | {"dose_into": "blood"}


def _positive(length: Tensor) -> Tensor:
    """A series of one row has a step of length zero."""
    return length.clamp(min=1e-18)
