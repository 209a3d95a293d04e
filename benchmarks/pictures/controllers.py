"""The picture of docs/controllers.md."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

import apis_torch as apis
from apis_torch.smc.sampler import Sampler
from benchmarks import cases
from benchmarks.ours import solve

STATES = torch.linspace(-1.6, 1.6, 321, dtype=torch.float64)
RANGE = 6.0


def exact_control(case: cases.Case, steps: int) -> Tensor:
    """The mean of ΔW/dt under the posterior, by a backward pass over a grid of states."""
    model, dt, x = case.model, case.dt, STATES[:, None]
    noise = model.diffusion(0.0, x)
    increments = (STATES - (x + model.drift(0.0, x) * dt)) / noise
    kernel = (-0.5 * increments.square() / dt).softmax(1)
    future = model.observation(0.0, x).log_prob(case.data.values[0]).exp()[:, 0]
    controls = []
    for _ in range(steps):
        pull, future = (kernel * increments) @ future, kernel @ future
        controls.append(pull / future / dt)
    return torch.stack(controls[::-1])


def learned_control(case: cases.Case, posterior: apis.Posterior) -> Tensor:
    """The mean of ΔW/dt under its last guide, which is the neural one if it has that."""
    smoother = solve(apis.Smoother, case, controller=posterior.controller)
    sampler = Sampler(smoother.problem, smoother.controller)
    problem, x, controls = sampler.problem, STATES.float()[None, None], []
    for step in range(problem.points - 1):
        law = sampler.proposals(step, x, problem.step(step, x))[-1]
        controls.append(law.transform(torch.zeros_like(x)[:, None])[0, -1, 0] / case.dt**0.5)
    return torch.stack(controls)


@torch.no_grad()
def main() -> None:
    case = cases.double_well(torch.float32)
    panels = {}
    for name, label in (("linear", "Linear"), ("mlp", "Neural")):
        post = solve(apis.smooth, case, controller=name, resample=False, seed=0)
        panels[f"{label}: ESS {post.ess:.2f}"] = learned_control(case, post)
    panels["Exact"] = exact_control(case, len(post.times) - 1)
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    for axis, (title, control) in zip(axes, panels.items(), strict=True):
        mesh = axis.pcolormesh(
            post.times[:-1], STATES, control.T, cmap="RdBu_r", vmin=-RANGE, vmax=RANGE
        )
        axis.set(title=title, xlabel="time", xlim=(0, 4), ylim=(-1.4, 1.4))
    axes[2].plot(post.times, post.sample(6, seed=0)[..., 0], color="k", lw=0.5, alpha=0.6)
    axes[0].set_ylabel("state")
    figure.colorbar(mesh, ax=axes, label="control u", extend="both")
    figure.savefig("double-well-control.png", dpi=90, pil_kwargs={"optimize": True})
