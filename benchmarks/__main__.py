"""Measure the package, and print the tables of the manual.

Run it on an idle machine. Every finished run is kept, so the same command continues after a stop.
The package's own runs are made again when its source changes; rivals and references are not. After
changing a problem or a measurement, delete its folder under `results` in the output.
Several parts read data that we may not ship, from the folder named by APIS_DATA.
"""

import argparse
import sys
import time
import traceback
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from benchmarks.launching import CORES, ROOT
from benchmarks.store import Bench, RunsFailed


class Part(NamedTuple):
    function: str
    minutes: int  # on two cores, with nothing kept from before
    about: str


PARTS = {
    "kernel": Part("kernel.report", 7, "the fused kernel: speed, compiling and noise"),
    "gpu": Part("gpu.report", 5, "the kernel and whole calls on a GPU; only if named"),
    "samplers": Part("samplers.report", 5, "the fit of each law's draws, tails included"),
    "scaling": Part("scaling.report", 3, "time and memory, many series, two processes"),
    "hard": Part("hard.report", 8, "whether the hard problems come out right"),
    "release": Part("hard.beside_release", 9, "their time and error, beside release 2"),
    "random": Part("random.report", 65, "problems drawn at random, beside release 2"),
    "evidence": Part("hard.evidence", 6, "their log-evidence per second, beside `particles`"),
    "sensors": Part("simulators.sensors", 2, "rounding, saturating and Cauchy errors"),
    "simulators": Part("simulators.report", 3, "counts, jumps and regimes, beside a plain filter"),
    "measles": Part("simulators.measles", 18, "three towns, beside pypomp"),
    "count-fits": Part("simulators.fits", 8, "fits of the plague in Eyam and measles in London"),
    "trials": Part("trials.report", 9, "a neural drift from trials of spikes"),
    "trials-rivals": Part("trials.rivals", 19, "the same, beside torchsde and release 2"),
    "populations": Part("populations.report", 7, "random effects, beside release 2"),
    "filter": Part("filter.report", 4, "rows one at a time, beside `particles` and release 2"),
    "rare": Part("controllers.rare", 1, "rare crossings, with defaults"),
    "networks": Part("accuracy.networks", 2, "ten networks with a random start"),
    "accuracy": Part("accuracy.report", 8, "the smoothed mean per second, beside other smoothers"),
    "calibration": Part("calibration.report", 3, "reported against real errors"),
    "ablation": Part("ablation.report", 4, "what each part of the default method buys"),
    "controllers": Part("controllers.report", 3, "each controller's ESS, and several modes"),
    "dhaka": Part("dhaka.report", 15, "cholera in Dhaka, beside pypomp"),
    "dhaka-fit": Part("dhaka.fit", 29, "the fit of that model"),
    "bayes": Part("bayes.report", 7, "posteriors over parameters, beside NUTS and PMMH"),
    "bayes-ranks": Part("bayes.ranks", 3, "their simulation-based calibration"),
    "fits": Part("fits.report", 1, "fits and gradients, against exact answers"),
    "schemes": Part("schemes.report", 1, "the orders of the schemes, and their steps on real data"),
    "baselines": Part("baselines.report", 1, "our particle baselines, beside `particles`"),
    "paper": Part("figures.paper", 5, "the paper's experiments and figures"),
    "pictures": Part("figures.pictures", 2, "the manual's pictures, and its examples' figures"),
    "tune": Part("accuracy.tune", 60, "rank the rivals' settings for `accuracy`; only if named"),
}


def parse() -> argparse.Namespace:
    lines = [f"  {name:12} {part.minutes:3} min  {part.about}" for name, part in PARTS.items()]
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark",
        description=__doc__,
        epilog="\n".join(["parts:", *lines]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="part", help="by default all")
    parser.add_argument("--only", nargs="+", default=(), metavar="PROBLEM", help="skip the others")
    parser.add_argument("--quick", action="store_true", help="tiny runs, to see that a part works")
    parser.add_argument("--effort", type=int, default=1, help="multiply the repeats by this")
    parser.add_argument("--cores", type=int, default=len(CORES), help="the most to use")
    parser.add_argument("--output", type=Path, default=ROOT / "runs" / "benchmark")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(PARTS)}")
    if min(options.effort, options.cores) < 1:
        parser.error("--effort and --cores must be at least 1")
    return options


def main() -> None:
    options, failed = parse(), []
    names = options.parts or [name for name in PARTS if name not in ("gpu", "tune")]
    folder = options.output.resolve()
    bench = Bench(folder, options.cores, options.quick, options.effort, options.only)
    for index, name in enumerate(names):
        part, began = PARTS[name], time.perf_counter()
        left = sum(PARTS[later].minutes for later in names[index:])
        print(f"{name}: about {part.minutes} min of {left} to go, if none is done", file=sys.stderr)
        module, function = part.function.split(".")
        blocks = [f"## {name}: {part.about}"]
        try:
            for block in getattr(import_module(f"benchmarks.parts.{module}"), function)(bench):
                blocks.append(block)
        except Exception as error:  # the other parts can still run
            if not isinstance(error, RunsFailed):
                traceback.print_exc()
            blocks.append(f"Not finished: {error}")
            failed.append(name)
        text = "\n\n".join(blocks) + "\n"
        print(text, flush=True)
        (bench.tables / f"{name}.md").write_text(text, "utf-8")
        print(f"{name} took {(time.perf_counter() - began) / 60:.1f} min", file=sys.stderr)
    if failed:
        sys.exit(f"Not finished: {', '.join(failed)}. The errors are above.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command continues from the last finished run.")
