"""The pictures and figures of the manual's examples, made by the pages' own code."""

from typing import Any

import manual
import matplotlib.pyplot as plt
import numpy as np

from benchmarks.launching import ROOT
from benchmarks.timing import timed

LEAST_SHIFT = 30  # scans, so that no shifted event is within the lags of its own response


def whole_record(page: dict[str, Any]) -> None:
    """The fMRI page's two measures over all scans, smoothed in stretches of the page's length."""
    table, length, seconds = page["table"], len(page["scans"]), 2 * page["lags"]
    stretches, reliable, spreads = [], 0, []
    for first in range(0, len(table), length):
        scans = table[first : first + length]
        post = page["smooth"](scans)
        print(f"from scan {first}: ESS {post.ess:.2f}", *post.warnings)
        stretches.append((post.times.numpy(), post.mean[:, 0].numpy(), scans))
        reliable += post.reliable
        spreads.append(post.std[:, 0].mean().item())
    times, state = (np.concatenate([one[part] for one in stretches]) for part in (0, 1))
    print(f"{reliable} of {len(stretches)} reliable, with {(table.event > 0).sum()} events")
    print(f"posterior std {np.mean(spreads):.4f}; the mean varies by {state.std():.4f}")

    def measured(measure: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """The value, each stretch's own, and those with the whole train of events shifted."""
        shifts = range(LEAST_SHIFT, len(table) - LEAST_SHIFT + 1, 3)
        shifted = [table.assign(event=np.roll(table.event, shift)) for shift in shifts]
        return (
            measure(times, state, table),
            np.array([measure(*stretch) for stretch in stretches]),
            np.array([measure(times, state, one) for one in shifted]),
        )

    step, own, shifted = measured(page["step"])
    print(f"step {step:.4f} ± {standard_error(own):.4f}, above 0 in {(own > 0).sum()} stretches")
    print(f"  {(shifted >= step).sum()} of {len(shifted)} shifts reach it")
    response, own, shifted = measured(page["response"])
    error, peak = standard_error(own), response.argmax()
    print(f"response {response[peak]:.4f} ± {error[peak]:.4f} after {seconds[peak]} s")
    print(f"  above 0 in {(own[:, peak] > 0).sum()} stretches")
    print(f"  {(shifted.max(1) >= response[peak]).sum()} shifts reach it at any lag")
    bold = page["response"](table.time_s, table.bold, table)
    for row in zip(seconds, response, error, bold, strict=True):
        print("{:4d} s: {:7.4f} ± {:.4f}, BOLD {:6.3f}".format(*row))
    draw(seconds, response, error, shifted, bold)


def draw(
    seconds: np.ndarray,
    response: np.ndarray,
    error: np.ndarray,
    shifted: np.ndarray,
    bold: np.ndarray,
) -> None:
    figure, (neural, signal) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    band = np.quantile(shifted, [0.025, 0.975], axis=0)
    neural.fill_between(seconds, *band, color="0.85", label="95% of shifts")
    neural.errorbar(seconds, response, error, marker=".", label="events, ± s.e.")
    neural.set(ylabel="response of the neural state")
    neural.legend(loc="upper right")
    signal.plot(seconds, bold, ".-", color="0.4")
    signal.set(ylabel="response of the BOLD signal (%)")
    for panel in (neural, signal):
        panel.axvline(0, color="C3", linewidth=1)
        panel.set(xlabel="time from the event (s)")
    figure.savefig("fmri_response.png")


def standard_error(values: np.ndarray) -> np.ndarray:
    return values.std(0, ddof=1) / len(values) ** 0.5


def main(page: str) -> None:
    variables, seconds = timed(manual.run, ROOT / "docs" / f"{page}.md")
    print(f"The page takes {seconds:.1f} s of CPU time.")
    if page == "examples/fmri":
        print(f"The whole record takes {timed(whole_record, variables)[1]:.0f} s.")
