"""What the figure shows, read back from its artists."""

import dataclasses
import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import dates as plot_dates
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.image import imread
from small_problems import Spring, Walk, dated_posterior, quick, spring_data, spring_posterior
from torch import distributions as dists

import apis_torch as apis

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # such as a collapsed layout


def panels(figure):
    """Each panel's label, with the number of channels drawn on it."""
    return [(ax.get_ylabel(), len(dots(ax))) for ax in figure.axes]


def dots(ax):
    return [line for line in ax.lines if line.get_label() == "data"]


def edges(band):
    vertices = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1]
    return np.stack([vertices.min(), vertices.max()])


def pixels(figure):
    return imread(io.BytesIO(figure._repr_png_()))


def test_it_draws_the_mean_the_bands_and_the_data():
    post = spring_posterior()
    figure = post.plot()
    assert isinstance(figure, Figure)
    assert panels(figure) == [("position", 1), ("velocity", 0), ("sum", 1)]
    position, velocity, total = figure.axes
    assert np.array_equal(velocity.lines[0].get_ydata(), post.mean[:, 1])
    assert np.array_equal(edges(velocity.collections[0]), post.quantile([0.025, 0.975])[..., 1])
    assert np.array_equal(edges(velocity.collections[1]), post.quantile([0.25, 0.75])[..., 1])
    for ax, values in zip((position, total), post.data.values.T, strict=True):
        assert np.array_equal(dots(ax)[0].get_ydata(), values, equal_nan=True)
    replicas = post.predictive(4000, seed=0)
    bars = np.array(total.collections[0].get_segments())[..., 1].T
    error = 2.67 * replicas.std[:, 1].numpy() * np.sqrt(2 / 4000)  # of a normal 2.5% point
    assert (abs(bars - replicas.quantile([0.025, 0.975])[..., 1].numpy()) < 5 * error).all()


@pytest.mark.parametrize(
    ("law", "measured"),
    [
        (lambda x: dists.Normal(x[..., 1:], 1.0), True),
        (lambda x: dists.Normal(x[..., 1], 1.0), True),
        (lambda x: dists.Cauchy(x[..., 1:], 1.0), True),
        (lambda x: dists.MultivariateNormal(x[..., 1:], torch.eye(1, dtype=x.dtype)), True),
        (lambda x: dists.Independent(dists.Laplace(x[..., 1:], 1.0), 1), True),
        (lambda x: dists.Normal(1.1 * x[..., 1:], 1.0), False),
        (lambda x: dists.Normal(x[..., 1:] + 0.1, 1.0), False),
        (lambda x: dists.Normal(x[..., 1:].abs(), 1.0), False),
        (lambda x: dists.Normal(0.0, x[..., 1:].exp()), False),
        (lambda x: dists.Poisson(x[..., 1:].exp()), False),
        (lambda x: dists.LogNormal(x[..., 1:], 1.0), False),
    ],
)
def test_data_share_a_panel_only_with_the_state_that_they_measure(law, measured):
    figure = quick(Walk(law, states=2), apis.Observations([0, 1], [1.0, 1.0])).plot()
    apart = [("x0", 0), ("x1", 0), ("y", 1)]
    assert panels(figure) == ([("x0", 0), ("x1", 1)] if measured else apart)


def test_states_and_channels_can_be_chosen():
    post = quick(Spring(), spring_data())
    assert panels(post.plot("velocity")) == [("velocity", 0), ("sum", 1)]
    assert panels(post.plot([-1, "position"], channels=[])) == [("velocity", 0), ("position", 0)]
    assert panels(post.plot([], channels="x")) == [("x", 1)]
    for wrong in ("speed", 2, 0.5):
        with pytest.raises(apis.InputError, match="position, velocity"):
            post.plot(wrong)
    with pytest.raises(apis.InputError, match="nothing to plot"):
        post.plot([], channels=[])


def test_an_unreliable_result_is_unmistakable():
    post = spring_posterior()
    doubted = dataclasses.replace(post, reliable=False, warnings=["Raise particles."])
    texts = [text.get_text() for text in doubted.plot().texts]
    assert texts[0] == "NOT RELIABLE" and texts[2] == "Raise particles."
    assert f"{post.log_evidence:.2f}" in texts[1] and "ESS" in texts[1]
    assert post.plot().texts[0].get_text() == "reliable"
    red = [(p[..., 0] - p[..., 1] > 0.5).mean() for p in map(pixels, [post.plot(), doubted.plot()])]
    assert red[0] == 0 and red[1] > 0.05


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dated_data_get_dates_on_the_axis(zone):
    post, dates = dated_posterior(zone)
    figure = post.plot()
    figure.draw_without_rendering()
    (ax,) = figure.axes
    assert np.allclose(dots(ax)[0].get_xdata(), plot_dates.date2num(dates.to_pydatetime()), 0, 1e-6)
    (tick,) = [text for text in ax.get_xticklabels() if "27" in text.get_text()]
    assert tick.get_position()[0] == pytest.approx(dots(ax)[0].get_xdata()[1], abs=1e-6)


def test_text_stays_text():
    broken = r"$\nonsense{$"  # as mathtext this raises when drawn
    names = [f"_{broken}", f"b {broken}", f"c {broken}"]
    data = apis.Observations(pd.Series([0, 1], name=broken), torch.ones(2, 3), names=names)
    model = Walk(lambda x: dists.Normal(torch.cat([x, x, 2 * x], -1), 1.0), names=[broken])
    figure = dataclasses.replace(quick(model, data), warnings=[broken]).plot()
    figure.draw_without_rendering()
    assert panels(figure) == [(broken, 2), (names[2], 1)]
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == names[:2]
    assert figure.axes[1].get_xlabel() == broken


@pytest.mark.parametrize(("states", "rows"), [(1, 1), (1, 3000), (5, 2), (32, 2)])
def test_panels_stay_large_and_apart(states, rows):
    data = apis.Observations(range(rows), torch.zeros(rows, states))
    figure = quick(Walk(states=states, dtype=torch.float32), data, particles=50).plot()
    figure.draw_without_rendering()
    boxes = [ax.get_window_extent() for ax in figure.axes]
    assert len(boxes) == states
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(box.width > 2.5 * figure.dpi and box.height > 0.9 * figure.dpi for box in boxes)


def test_the_forecast_continues_the_bands():
    forecast = spring_posterior().forecast([2.5, 4.0], particles=500, seed=0)
    position, _, total = forecast.plot().axes
    band = edges(position.collections[2])
    assert np.array_equal(band[:, -1], forecast.quantile([0.025, 0.975])[:, -1, 0])
    bars = np.array(total.collections[2].get_segments())[..., 1].T
    assert np.array_equal(bars, forecast.observations.quantile([0.025, 0.975])[..., 1])


def test_plotting_leaves_pyplot_and_the_generator_alone():
    def everything():
        return pyplot.get_fignums(), dict.copy(matplotlib.rcParams), torch.get_rng_state().tolist()

    post = spring_posterior()
    before = everything()
    post.plot().savefig(io.BytesIO())
    assert everything() == before


def test_show_hands_the_figure_to_pyplot(monkeypatch):
    shown, figure = [], spring_posterior().plot()
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure.show()
    pyplot.close(figure)
    assert shown == [figure]
