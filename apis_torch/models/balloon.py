"""The haemodynamic response that fMRI measures."""

import torch
from torch import Tensor

from apis_torch.errors import InputError

from .arguments import NO_INPUTS, Inputs, Values, add_between, add_positive, add_real, as_values
from .base import CatalogueModel
from .per_channel import Likelihoods


class Balloon(CatalogueModel):
    """A noisy neural state z that drives blood flow f, volume v and deoxyhaemoglobin q.

        dz = (gain u − decay z) dt + noise dW
        s' = z − κ s − γ (f − 1)        f' = s        τ v' = f − v^(1/α)
        τ q' = f (1 − (1 − ρ)^(1/f)) / ρ − q v^(1/α − 1)
        signal = baseline + 100 V₀ (7ρ (1 − q) + 2 (1 − q / v) + (2ρ − 0.2)(1 − v))

    Time is in seconds and the signal in per cent. The states are z, s and the logarithms of f, v
    and q, all 0 at rest. The haemodynamic defaults are the prior means of Friston, Harrison and
    Penny (2003).

    Args:
        stimulus: The name of the input u; by default there is none.
        on_off: Count any stimulus above 1 as 1, for a column of trial types 1, 2, ...
        gain: The stimulus' effect; used only with a stimulus.
        decay: The rate at which z returns to rest.
        noise: The strength of the noise in z.
        signal_decay: κ.
        autoregulation: γ.
        transit_time: τ.
        stiffness: α, between 0 and 1.
        extraction: ρ, the share of oxygen that is extracted at rest.
        resting_volume: V₀; not fitted.
        baseline: The signal at rest.
        start_std: The spread of the states around rest at the start; 0 for a known start.
        likelihood: By default `Gaussian(0.3)`.
    """

    state_names = ("neural", "signal", "log_flow", "log_volume", "log_deoxyhaemoglobin")
    channels = 1
    gain: Tensor
    decay: Tensor
    signal_decay: Tensor
    autoregulation: Tensor
    transit_time: Tensor
    stiffness: Tensor
    extraction: Tensor
    resting_volume: Tensor
    baseline: Tensor

    def __init__(
        self,
        *,
        stimulus: str | None = None,
        on_off: bool = False,
        gain: float = 0.05,
        decay: float = 1.0,
        noise: float = 0.1,
        signal_decay: float = 0.65,
        autoregulation: float = 0.41,
        transit_time: float = 0.98,
        stiffness: float = 0.32,
        extraction: float = 0.34,
        resting_volume: float = 0.02,
        baseline: float = 0.0,
        start_std: Values = (0.07, 0.05, 0.1, 0.03, 0.05),
        likelihood: Likelihoods | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(stimulus, str | None):
            raise InputError(f"stimulus must be the name of an input; got {stimulus!r}.")
        self.stimulus, self.on_off = stimulus, on_off
        if stimulus is not None:
            add_real(self, "gain", gain)
        add_positive(self, "decay", decay)
        add_positive(self, "noise", noise)
        add_positive(self, "signal_decay", signal_decay)
        add_positive(self, "autoregulation", autoregulation)
        add_positive(self, "transit_time", transit_time)
        add_between(self, "stiffness", stiffness, 0.0, 1.0)
        add_between(self, "extraction", extraction, 0.0, 1.0)
        add_real(self, "baseline", baseline)
        self.register_buffer("resting_volume", as_values("resting_volume", resting_volume))
        self._set_start(0.0, start_std)
        self._set_likelihood(likelihood, default_scale=0.3)

    def drift(self, t: Tensor, x: Tensor, inputs: Inputs = NO_INPUTS) -> Tensor:
        neural, signal, log_flow, log_volume, log_deoxy = x.split(1, -1)
        change = -self.decay * neural
        if self.stimulus is not None:
            stimulus = inputs[self.stimulus]
            change = change + self.gain * (stimulus.clamp(max=1) if self.on_off else stimulus)
        flow, rho, tau = log_flow.exp(), self.extraction, self.transit_time
        outflow = torch.exp((1 / self.stiffness - 1) * log_volume)
        extracted = torch.expm1(torch.log1p(-rho) / flow) / -rho
        rates = [
            change,
            neural - self.signal_decay * signal - self.autoregulation * (flow - 1),
            signal / flow,
            (torch.exp(log_flow - log_volume) - outflow) / tau,
            (torch.exp(log_flow - log_deoxy) * extracted - outflow) / tau,
        ]
        return torch.cat(rates, -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.noise.expand(1), (0, 4))

    def signal(self, t: Tensor, x: Tensor) -> Tensor:
        volume, deoxy = x[..., 3:].exp().split(1, -1)
        rho = self.extraction
        change = 7 * rho * (1 - deoxy) + 2 * (1 - deoxy / volume) + (2 * rho - 0.2) * (1 - volume)
        return self.baseline + 100 * self.resting_volume * change
