"""What it takes to drive a run, and its progress bars."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from tqdm.auto import tqdm

from apis_torch.learning.learner import Record
from apis_torch.sampling.final import Progress


class Iterative(Protocol):
    @property
    def done(self) -> bool: ...
    def iterate(self) -> Record: ...


class Resumable(Iterative, Protocol):
    """A run that Lightning and the command can drive. Each record holds its `iteration`."""

    @property
    def seed(self) -> int: ...
    def result(self, progress: Progress | None = None) -> Any: ...
    def fingerprint(self) -> dict[str, Any]: ...
    def state_dict(self) -> dict[str, Any]: ...
    def load_state_dict(self, saved: dict[str, Any], /) -> None: ...


def iterate_to_end(run: Iterative, shown: bool, title: str, figure: str) -> None:
    """The bar shows this `figure` of each record."""
    with tqdm(desc=title, leave=False, disable=not shown) as bar:
        while not run.done:
            record = run.iterate()
            bar.set_postfix({figure.replace("ess", "ESS"): f"{record[figure]:.3f}"}, refresh=False)
            bar.update()


@contextmanager
def sampling_bar(shown: bool) -> Iterator[Progress]:
    with tqdm(
        desc="sampling", unit=" particles", unit_scale=True, leave=False, disable=not shown
    ) as bar:

        def progress(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)
            bar.refresh()  # which it would skip for a new total

        yield progress
