"""The files that a finished run leaves, and the summary that it prints."""

import json
import math
import platform
import re
import time
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import OmegaConf
from torch.utils.tensorboard import SummaryWriter

from apis_torch.cli.job import Job
from apis_torch.results.board import diagnostics, log_posterior, verbatim
from apis_torch.results.posterior import Posterior
from apis_torch.tables.export import write_csv

RESULT_FORMAT = 1
Results = Posterior | Mapping[str, Posterior]


def write_results(job: Job, results: Results, extra: Mapping[str, Any]) -> None:
    """Fill the job's folder. `extra` joins `result.json`, which comes last and so marks success."""
    with job.writing(), SummaryWriter(str(job.board)) as board:
        if isinstance(results, Posterior):
            report = _write_one(job.folder, results, board)
        else:
            report = _write_many(job.folder, results, board)
        report["warnings"] = list(dict.fromkeys([*job.notes, *report["warnings"]]))
        board.add_text("config", verbatim(OmegaConf.to_yaml(job.config)))
        board.add_text("warnings", verbatim("\n".join(report["warnings"]) or "none"))
        packages = ("apis-torch", "torch", "lightning", "hydra-core")
        versions = {name: version(name) for name in packages}
        about = {
            "seconds": time.perf_counter() - job.began,
            "versions": versions | {"python": platform.python_version()},
        }
        _write_json(job.folder, {**report, **extra, **about})


def print_summary(job: Job, results: Results) -> None:
    if isinstance(results, Posterior):
        print(results)
    else:
        width = max(len(label) for label in [*results, "series"])
        print(f"{'series':{width}}  {'log-evidence':>12}  {'error':>7}  {'ESS':>6}  Pareto-k")
        for label, one in results.items():
            print(
                f"{label:{width}}  {one.log_evidence:12.4f}  {one.log_evidence_error:7.2g}  "
                f"{one.ess:6.3f}  {one.pareto_k:8.2f}  "
                f"{'reliable' if one.reliable else 'NOT RELIABLE'}"
            )
        total = _total(results)
        print(f"Total log-evidence {total['log_evidence']:.4f} ± {total['log_evidence_error']:.2g}")
        for warning in total["warnings"]:
            print(f"  warning: {warning}")
    for note in job.notes:
        print(f"  warning: {note}")
    print(f"Results are in {job.folder}")


def _write_one(
    folder: Path, posterior: Posterior, board: SummaryWriter, label: str | None = None
) -> dict[str, Any]:
    folder.mkdir(parents=True, exist_ok=True)
    posterior.save(folder / "posterior.pt")
    if posterior.controller is not None:
        posterior.controller.save(folder / "controller.pt")
    write_csv(posterior.to_dataframe(), folder / "summary.csv")
    figure = posterior.plot()
    figure.savefig(folder / "posterior.png", dpi=150)
    log_posterior(board, posterior, label, figure)
    return diagnostics(posterior)


def _write_many(
    folder: Path, results: Mapping[str, Posterior], board: SummaryWriter
) -> dict[str, Any]:
    reports = {}
    for (label, posterior), name in zip(results.items(), folder_names(results), strict=True):
        report = _write_one(folder / "series" / name, posterior, board, name)
        _write_json(folder / "series" / name, report)
        reports[label] = {**report, "folder": f"series/{name}"}
    tables = {label: posterior.to_dataframe() for label, posterior in results.items()}
    table = pd.concat(tables, names=["series"])
    unnamed = [level for level, name in enumerate(table.index.names) if name is None]
    write_csv(table.droplevel(unnamed), folder / "summary.csv")
    total = _total(results)
    for name in ("log_evidence", "log_evidence_error", "ess", "reliable"):
        board.add_scalar(f"result/{name}", total[name], total["iterations"])
    return {**total, "series": reports}


def _total(results: Mapping[str, Posterior]) -> dict[str, Any]:
    """The evidence of all series together, and otherwise the worst of them."""
    reports = [diagnostics(posterior) for posterior in results.values()]

    def column(name: str) -> list[Any]:
        return [report[name] for report in reports if not math.isnan(report[name])] or [math.nan]

    return {
        "log_evidence": sum(report["log_evidence"] for report in reports),
        "log_evidence_error": math.hypot(*(report["log_evidence_error"] for report in reports)),
        "mean_error": max(column("mean_error")),
        "ess": min(column("ess")),
        "pareto_k": max(column("pareto_k")),
        "reliable": all(column("reliable")),
        "warnings": [
            f"Series {label!r}: {warning}"
            for label, posterior in results.items()
            for warning in posterior.warnings
        ],
        "iterations": max(column("iterations")),
    }


def folder_names(labels: Any) -> list[str]:
    """A safe name for each label, distinct also where the file system ignores case."""
    names: dict[str, str] = {}
    for label in labels:
        name = stem = re.sub(r"[^\w.-]+", "_", label)[:48].strip(".") or "_"
        copies = 1
        while name.casefold() in names:
            copies += 1
            name = f"{stem}-{copies}"
        names[name.casefold()] = name
    return list(names.values())


def _write_json(folder: Path, report: Mapping[str, Any]) -> None:
    contents = _strict({"format": RESULT_FORMAT, **report})
    draft = folder / ".result.json.part"
    text = json.dumps(contents, indent=2, ensure_ascii=False, allow_nan=False)
    draft.write_text(text + "\n", encoding="utf-8")
    draft.replace(folder / "result.json")


def _strict(item: Any) -> Any:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(item, Mapping):
        return {key: _strict(value) for key, value in item.items()}
    if isinstance(item, list):
        return [_strict(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
