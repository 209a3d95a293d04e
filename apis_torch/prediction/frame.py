"""The table of one-step predictions. Importing this loads pandas."""

from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd
import torch
from torch import Tensor

from apis_torch.prediction.filtering import Prediction
from apis_torch.problem.observations import Observations

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class OneStep(pd.DataFrame):
    """A data frame with a `plot` of its own. Whatever is derived from it is a plain one."""

    _metadata: ClassVar[list[str]] = ["_observations"]
    _observations: Observations

    @classmethod
    def of(
        cls,
        data: Observations,
        found: Prediction,
        uniform: Tensor,
        reliable: Tensor,
        warnings: list[str],
    ) -> "OneStep":
        low, high = found.below, found.up_to
        if data.censored is not None:
            low, high = low.where(data.censored >= 0, 0.0), high.where(data.censored <= 0, 1.0)
        pit = (
            torch.lerp(low, high, uniform).clamp(0.0, 1.0).where(data.values.isfinite(), torch.nan)
        )
        columns: dict[str, Any] = {
            "time": data.times.numpy()
            if data.calendar is None
            else data.calendar.to_dates(data.times),
            "log_evidence": found.log_evidence.numpy(),
            "log_evidence_error": found.error.numpy(),
        }
        for index, name in enumerate(data.names):
            parts = {"mean": found.mean, "std": found.std, "pit": pit}
            columns |= {f"{name}_{suffix}": x[:, index].numpy() for suffix, x in parts.items()}
        frame = cls(columns | {"reliable": reliable.numpy()})
        frame._observations, frame.attrs["warnings"] = data, warnings
        return frame

    def plot(self, *arguments: Any, **options: Any) -> "Figure":  # type: ignore[override]
        """Each channel with its prediction and its PITs, and each row's log-probability.

        With any argument, this is the `plot` of pandas.
        """
        if arguments or options:
            return pd.DataFrame(self).plot(*arguments, **options)
        from apis_torch.prediction.picture import plot_predictions

        return plot_predictions(self, self._observations)
