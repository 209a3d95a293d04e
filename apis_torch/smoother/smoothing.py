"""One smoothing, from a user's model and data to their result.

`smooth`, the Lightning module and the command all drive this, so they agree.
"""

from typing import Any

from apis_torch.learning.learner import OptimiserStep, Record
from apis_torch.problem.devices import on_host
from apis_torch.problem.model import Model
from apis_torch.sampling.final import Progress
from apis_torch.sampling.ranks import ALONE, Ranks
from apis_torch.smoother.fingerprint import fingerprint
from apis_torch.smoother.module import Smoother
from apis_torch.smoother.run import Run
from apis_torch.smoother.settings import Dataset, Settings
from apis_torch.smoother.step_size import pose_with


class SmoothRun(Run):
    """Call `iterate` until `done`, then `result`. `data` is one series, or a mapping of them."""

    @on_host()
    def __init__(self, model: Model, data: Any, settings: Settings, ranks: Ranks = ALONE) -> None:
        self.dataset, self.given_seed = Dataset.of(model, data, settings), settings.seed
        settings = settings.seeded(ranks)
        with self.dataset.naming_errors():
            smoother = Smoother.of(*pose_with(model, self.dataset.series, settings), settings)
            super().__init__(smoother, settings, ranks)

    def iterate(self, step: OptimiserStep | None = None) -> Record:
        with self.dataset.naming_errors():
            return super().iterate(step)

    @on_host()
    def result(self, progress: Progress | None = None) -> Any:
        """A posterior; or, for a mapping of series, a mapping."""
        with self.dataset.naming_errors():
            return self.dataset.labelled(self.posteriors(progress))

    @on_host()
    def fingerprint(self) -> dict[str, Any]:
        """Of a run that has not begun."""
        return fingerprint(self, self.given_seed, self.ranks.size)
