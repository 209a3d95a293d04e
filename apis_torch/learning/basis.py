"""Switching a nonlinear basis on, and training its own weights."""

from typing import Any

import torch

from apis_torch.controllers.algebra import product
from apis_torch.controllers.controller import Controller
from apis_torch.controllers.with_basis import BasisController
from apis_torch.learning.learner import OptimiserStep
from apis_torch.learning.weighting import Weighting
from apis_torch.problem.blocks import moving_average

_ALIKE = 1.5
_LEARNING_RATE = 0.01
_GRADIENT_STEPS = 12
_MINIBATCH = 2**16  # particle-steps


def wake_basis(controller: BasisController) -> None:
    """Fix how the basis reads the state: about the posterior mean, in its standard deviations.

    A state that moves little further than it spreads is read alike at all times, as the control is
    then much the same function of it throughout.
    """
    n = controller.twist_center.shape[-1]
    center, scale = controller.center[..., :n], controller.scale[..., :n]
    scale = moving_average(scale.double().log(), len(scale) // 50).exp().to(center)
    overall = torch.hypot(scale.median(0).values, center.std(0, correction=0))
    alike = overall < _ALIKE * scale.amax(0)
    controller.wake(torch.where(alike, center.mean(0), center), torch.where(alike, overall, scale))


def train_basis(
    controller: Controller,
    weighting: Weighting,
    step: OptimiserStep,
    moments: dict[str, Any],
    trust: float = 1.0,
) -> None:
    """Call `step`; then move the basis by Adam, on the weighted likelihood of the increments.

    That likelihood is a sum over steps of the stored paths, so minibatches of steps will do, and no
    gradient passes through the rollout. `moments` holds Adam's state between calls.
    """
    if not (isinstance(controller, BasisController) and controller.nonlinear):
        step()
        return
    drawn_by = controller.copy()
    step()
    weights = [parameter for parameter in controller.basis.parameters() if parameter.requires_grad]
    if not weights:
        return
    adam = torch.optim.Adam(weights)
    if moments:
        adam.load_state_dict(moments)
    adam.param_groups[0]["lr"] = _LEARNING_RATE * trust
    ranks, dt = weighting.ranks, weighting.rollout.stepper.sampler.problem.root_dt
    whitening = torch.linalg.inv_ex(drawn_by.noise_scale).inverse * weighting.of_members(dt)
    size = max(_MINIBATCH // (weighting.weights[0].numel() * ranks.size), 4)
    for _ in range(_GRADIENT_STEPS):
        steps = torch.randperm(len(dt), device=dt.device)[:size]
        path_weights, noise_weights = weighting(steps)
        anchors, noise = (weighting.recorded(name, steps) for name in ("anchors", "noises"))
        before = drawn_by(steps, anchors)
        with torch.enable_grad():
            shift = product(whitening[steps], controller(steps, anchors) - before)
            loss = (shift * (path_weights * shift / 2 - noise_weights * noise)).sum()
            gradients = torch.autograd.grad(loss, weights, materialize_grads=True)
        for parameter, gradient in zip(weights, gradients, strict=True):
            parameter.grad = ranks.sum(gradient).nan_to_num(0.0, 0.0, 0.0)
        adam.step()
    adam.zero_grad()
    moments.update(adam.state_dict())
