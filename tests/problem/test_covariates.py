"""Stimuli, doses and each row's own noise level, from the data to the posterior."""

import pytest
import torch
from exactness import F32, METHODS, NAN, Scalar, assert_exact
from oracles import kalman_of
from torch.distributions import Normal

import apis_torch as apis

TIMES, VALUES = [0.0, 0.4, 1.0, 1.5], [0.1, 0.3, 1.9, 1.0]


class Driven(Scalar):
    def drift(self, t, x, inputs):
        return inputs.get("stimulus", 0.0) - 0.5 * x

    def diffusion(self, t, x, inputs):
        return inputs.get("noise", 1.0)

    def observation(self, t, x, inputs):
        return Normal(x, inputs.get("error", 0.5))


class Integrator(Driven):
    def drift(self, t, x, inputs):
        return inputs["stimulus"] + 0 * x


INPUTS = {
    "a column": {"stimulus": [0.0, 3.0, -1.0, 0.0]},
    "a constant": {"stimulus": 2.0},
    "held": {"stimulus": apis.Input([-1, 0.55, 0.83, 2], [0, 5, 0, 0])},
    "interpolated": {"stimulus": apis.Input([0, 0.75, 1.5], [0, 4, -2], "linear")},
    "process noise": {"noise": [0.3, 2.0, 0.0, 1.0]},
    "a row's own error": {"error": [0.3, 2.0, 0.4, 5.0]},
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", INPUTS)
def test_inputs_agree_with_kalman(name, method, smooth):
    model, data = Driven(dtype=F32), apis.Observations(TIMES, VALUES, inputs=INPUTS[name])
    exact = kalman_of(model, data, 0.1)
    plain = kalman_of(model, apis.Observations(TIMES, VALUES), 0.1)
    assert (exact.mean - plain.mean).abs().max() > 0.2
    assert_exact(smooth(model, data, dt=0.1, method=METHODS[method]), exact)


def test_a_pulse_shorter_than_the_step_delivers_its_whole_dose(smooth):
    pulse = apis.Input([0, 0.512, 0.513, 1], [0, 3000, 0, 0])
    data = apis.Observations([0, 1], [NAN, 3.0], inputs={"stimulus": pulse, "noise": 0.0})
    post = smooth(Integrator(start=lambda zero: zero), data, dt=0.1)
    torch.testing.assert_close(post.mean[:, 0].cpu(), 3.0 * (post.times > 0.55).double())


def test_rows_at_one_time_keep_their_own_errors(smooth):
    inputs = {"error": [3.0, 0.1, NAN, 0.5]}
    data = apis.Observations([1.0, 0.0, 0.5, 1.0], [4.0, 0.2, NAN, -0.5], inputs=inputs)
    assert_exact(smooth(Driven(), data, dt=0.1), kalman_of(Driven(), data, 0.1))


def test_each_series_gets_its_own_inputs(smooth_many):
    data = {
        "long": apis.Observations(TIMES, VALUES, inputs={**INPUTS["held"], "error": 0.2}),
        "short": apis.Observations([3, 3.5], [1, 0], inputs={"stimulus": -3, "error": [1, 0.1]}),
        "single": apis.Observations([7], [1], inputs={"stimulus": 1, "error": 0.7}),
    }
    for label, post in smooth_many(Driven(), data, dt=0.1).items():
        assert_exact(post, kalman_of(Driven(), data[label], 0.1))


@pytest.mark.parametrize("order", [1, -1])
def test_an_input_that_only_some_series_have_is_refused(order, smooth_many):
    series = [apis.Observations(TIMES, VALUES, inputs=i) for i in (None, {"stimulus": 3.0})]
    with pytest.raises(apis.InputError, match="stimulus"):
        smooth_many(Driven(), dict(enumerate(series[::order])), dt=0.1)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"stimulus": apis.Input([0, 1.2], [1, 1])}, r"'stimulus' ends at 1\.2"),
        ({"stimulus": [0, NAN, 1, 1]}, "'stimulus' is missing"),
        ({"stimulus": 1, "error": [1, NAN, 1, 1]}, "'error'"),
        ({"dose": 1.0}, "stimulus"),
    ],
)
def test_an_input_that_is_not_there_when_needed_is_named(inputs, message, smooth):
    with pytest.raises(apis.InputError, match=message):
        smooth(Integrator(), apis.Observations(TIMES, VALUES, inputs=inputs), dt=0.1)


def test_a_model_that_branches_on_the_time(smooth):
    class Switched(Scalar):
        def drift(self, t, x):
            return 3 - x if 0.45 < t < 0.65 else -x

    data = apis.Observations(TIMES, VALUES)
    assert_exact(smooth(Switched(), data, dt=0.1), kalman_of(Switched(), data, 0.1))
