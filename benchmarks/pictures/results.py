"""The pictures of docs/results.md."""

import pandas as pd

import apis_torch as apis


def nile() -> apis.Posterior:
    data = apis.read_observations(apis.datasets.path("nile"))
    model = apis.models.BrownianMotion(
        noise=1469.1**0.5, start_std=1e7**0.5, likelihood=apis.models.Gaussian(15099**0.5)
    )
    return apis.smooth(model, data, dt=1, seed=0)


def carbon_dioxide() -> apis.Forecast:
    table = pd.read_csv(apis.datasets.path("co2"))[-260:]
    data = apis.Observations.from_dataframe(table, time_unit="week")
    model = apis.models.Trend(
        periods=365.25 / 7,
        slope_noise=0.002,
        cycle_noise=0.01,
        start=362.0,
        start_std=5.0,
        slope_std=0.05,
        cycle_std=3.0,
        likelihood=apis.models.Gaussian(0.35),
    )
    posterior = apis.smooth(model, data, dt=1, seed=0)
    return posterior.forecast(data.times[-1].item() + 1 + pd.RangeIndex(104), seed=0)


def main() -> None:
    nile().plot().savefig("nile.png", pil_kwargs={"optimize": True})
    carbon_dioxide().plot("level").savefig("forecast.png", pil_kwargs={"optimize": True})
