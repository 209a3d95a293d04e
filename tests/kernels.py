"""Running the same thing in a kernel and in plain torch."""

import torch

from apis_torch.compiler.engine import load_kernel
from apis_torch.compiler.kernel import Launch, Schedule
from apis_torch.compiler.program import Routine, trace
from apis_torch.problem.posing import calling
from apis_torch.smc.sampler import Sampler
from apis_torch.smc.stepping import FusedStepper, Noise, PlainStepper

NO_STEPS = Schedule(torch.zeros(0, 2, dtype=torch.long), torch.zeros(1, 1, dtype=torch.long))


def in_kernel(function, x, device="cpu"):
    """`function` maps `(1, c, N)` to the same shape."""
    routines = [Routine(lambda at, read: {}), Routine(lambda at, read: {"y": function(read("x"))})]
    traced, x = trace(routines, {"x": x[..., :1]}, (), 1e5), x.to(device)
    y, labels = torch.empty_like(x), x.new_zeros(1, x.shape[-1], dtype=torch.int32)
    load_kernel(traced, NO_STEPS, x)(Launch(0, 0, {"x": x, "y": y}, labels))
    return y.cpu()


@torch.no_grad()
def on_both_paths(smoother, particles=40, steps=None, start=None):
    """What the kernel and torch make of the same noise, as dictionaries."""
    problem, controller = smoother.problem, smoother.controller
    with calling(problem.model), torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        sampler = Sampler(problem, controller if controller.trained else None)
        x = problem.start().draw(problem.batch, particles) if start is None else start
        given = {
            "begin": x.contiguous(),
            "log_odds": torch.rand_like(x[:, :1].expand(-1, 1 + sampler.count, -1)),
            "uniform": torch.rand_like(x[:, :1]),
        }
        end = min(steps or problem.points, problem.points - 1)
        drawn = x.new_empty(end, problem.batch, problem.noises, particles)
        states = x.new_empty(2, end, *x.shape)
        noise = Noise.draw(problem.batch, particles, particles // 4, x.device)
        fused = FusedStepper(sampler).cross(
            0, end, given, {"noises": drawn, "states": states[0]}, noise
        )
        plain = PlainStepper(sampler, "").cross(0, end, given, {"states": states[1]}, drawn)
    pairs = zip((fused, plain), states, strict=True)
    return [
        {k: v for k, v in passage._asdict().items() if v is not None} | {"states": own}
        for passage, own in pairs
    ]


def assert_paths_agree(smoother, **options):
    """To rounding, which some steps of a model and a sharp row magnify."""
    fused, plain = on_both_paths(smoother, **options)
    assert fused.keys() == plain.keys()
    single = smoother.problem.like.dtype == torch.float32 or any(
        guide.label in ("neural", "table") for guide in smoother.controller.guides
    )
    tolerance = 5e-4 if single else 1e-9
    for name, exact in plain.items():
        size = 1 + exact.nan_to_num(0.0, 0.0, 0.0).abs().amax(-1, keepdim=True)
        torch.testing.assert_close(
            fused[name] / size,
            exact.to(fused[name]) / size,
            rtol=0,
            atol=tolerance,
            equal_nan=True,
            msg=lambda text, name=name: f"{name}: {text}",
        )
    return fused
