"""From the final sample to a posterior, with its verdict."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from apis_torch.problem.blocks import room
from apis_torch.problem.findings import Finding
from apis_torch.problem.problem import Problem
from apis_torch.problem.seeding import Stream, seeded
from apis_torch.results.posterior import Posterior
from apis_torch.sampling.diagnostics import judge_rounding, judge_spread
from apis_torch.sampling.final import Budget, Plan, Progress, draw_sample
from apis_torch.sampling.pooling import Pool
from apis_torch.sampling.ranks import ALONE, Ranks
from apis_torch.sampling.summary import Summary
from apis_torch.sampling.weights import systematic


def draw_posteriors(
    plan: Plan, budget: Budget, seed: int, ranks: Ranks = ALONE, progress: Progress | None = None
) -> list[Posterior]:
    """One for each series."""
    pools, not_compiled = draw_sample(plan, budget, seed, ranks, progress)
    with seeded(plan.sampler.problem.like.device, seed, Stream.FINAL):
        return [
            merge(pool, plan, series, budget, not_compiled) for series, pool in enumerate(pools)
        ]


def merge(pool: Pool, plan: Plan, series: int, budget: Budget, not_compiled: str) -> Posterior:
    problem, like = plan.sampler.problem, plan.sampler.problem.like
    mean, std, mean_error = pool.moments
    paths = _joined([one.paths for one in pool.summaries])
    weights = _joined([share * one.path_weights for share, one in pool.parts]).to(like.dtype)
    cloud, cloud_weights = paths, weights
    if any(one.cloud is not None for one in pool.summaries):
        clouds = [_cloud_of(share, one) for share, one in pool.parts]
        cloud, cloud_weights = (_joined(column) for column in zip(*clouds, strict=True))
    # Each population rounds its share of the kept paths up, which leaves a few too many.
    if (count := budget.keep_paths) is not None and len(weights) > count:
        paths, weights = paths[..., systematic(weights, count)], weights.new_ones(count)
    doubts = pool.doubts(plan.advice) or judge_spread(
        problem.state_names(), problem.grids[series].times, pool.relative_std_error
    )
    return posterior_of(
        problem,
        series,
        budget,
        [*plan.findings.get(series, []), *doubts, *pool.deaths()],
        mean=mean,
        std=std,
        mean_error=mean_error.to(like.dtype),
        paths=paths.mT,
        weights=weights / weights.sum(),
        marginals=cloud.mT,
        marginal_weights=(cloud_weights / cloud_weights.sum()).to(like.dtype),
        ess=pool.ess,
        log_evidence=pool.log_evidence,
        log_evidence_error=pool.evidence_error,
        pareto_k=pool.pareto_k,
        particles=pool.particles,
        resamplings=max(one.resamplings for one in pool.summaries),
        not_compiled=not_compiled,
    )


def posterior_of(
    problem: Problem,
    series: int,
    budget: Budget,
    findings: Sequence[Finding],
    *,
    mean: Tensor,
    std: Tensor,
    **figures: Any,
) -> Posterior:
    """Every method's result comes through here, and so gets its verdict by the same rule."""
    like, times, names = problem.like, problem.grids[series].times, problem.state_names()
    findings = [*findings, *problem.findings[series]]
    if like.dtype == torch.float32 and figures["mean_error"].any():
        steps_per_row = len(times) / len(problem.series[series])
        start = mean[0, :, None].to(like).expand(problem.batch, -1, -1)
        noisy = len(times) > 1 and bool(problem.diffusion(problem.at(0), start).any())
        findings += judge_rounding(names, mean, std, steps_per_row, noisy)
    kept = budget.kept_points(problem, series)
    return Posterior(
        times=times,
        mean=mean.to(like),
        std=std.to(like),
        path_times=times if kept is None else times[kept],
        reliable=not any(finding.grave for finding in findings),
        warnings=[finding.text for finding in findings],
        state_names=names,
        data=problem.series[series],
        dt=float(times.diff().max()) if len(times) > 1 else math.inf,
        scheme=problem.scheme,
        model=problem.model,
        **figures,
    )


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    if len(tensors) == 1:
        return tensors[0]
    count = sum(tensor.shape[-1] for tensor in tensors)
    return torch.cat(list(tensors), -1, out=room(tensors[0], *tensors[0].shape[:-1], count))


def _cloud_of(share: float, summary: Summary) -> tuple[Tensor, Tensor]:
    if summary.cloud is None:
        return summary.paths, share * summary.path_weights
    count = summary.cloud.shape[-1]
    return summary.cloud, summary.path_weights.new_full((count,), share / count)
