"""Saving and loading a posterior."""

import dataclasses

import numpy as np
import pytest
import torch
from exactness import Scalar, scalar_data
from small_problems import Spring, Walk, dated_posterior, quick, spring_data
from torch import nn

import apis_torch as apis
from apis_torch.problem.files import FORMAT


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new" / "posterior.pt"


def assert_same(found, expected):
    if isinstance(expected, torch.Tensor):
        torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
    elif isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key in expected:
            assert_same(found[key], expected[key])
    else:
        assert found == expected


@pytest.mark.parametrize(
    "options", [{}, {"controller": "mlp"}, {"keep_paths": 0}, {"keep_times": [1.2]}]
)
def test_everything_but_the_model_comes_back(path, options):
    inputs = {"force": apis.Input([0, 9], [1, 2], "linear"), "error": [0.5, 0.6, 0.7, 0.8]}
    post = quick(Spring(), spring_data(inputs=inputs), method=apis.Paper(iterations=2), **options)
    post.warnings.append("A warning.")
    post.history[0]["ess"] = np.float64(post.history[0]["ess"])
    post.save(path)
    assert torch.load(path, weights_only=True)["apis_format"] == FORMAT
    loaded = apis.Posterior.load(path)
    assert loaded.model is None and str(loaded) == str(post)
    assert_same(loaded.data.to_state(), post.data.to_state())
    assert_same(loaded.controller.state_dict(), post.controller.state_dict())
    for field in dataclasses.fields(post):
        if field.init and field.name not in ("data", "controller", "model"):
            assert_same(getattr(loaded, field.name), getattr(post, field.name))


def test_dates_come_back(path):
    post, _ = dated_posterior("Europe/Berlin")
    post.save(str(path))
    assert apis.Posterior.load(str(path)).to_dataframe().equals(post.to_dataframe())


def test_the_paths_are_stored_once_and_without_the_buffer_behind_them(path):
    post = quick(Spring(), spring_data(), dt=0.05, particles=2000)
    assert post.marginals.data_ptr() == post.paths.data_ptr()
    buffer = post.paths.repeat(1, 5, 1)
    for one in (
        post,
        dataclasses.replace(post, paths=buffer[:, :2000], marginals=buffer[:, :2000]),
    ):
        one.save(path)
        assert path.stat().st_size < 1.1 * post.paths.nbytes
        loaded = apis.Posterior.load(path)
        assert loaded.paths.equal(post.paths)
        assert loaded.marginals.data_ptr() == loaded.paths.data_ptr()


def test_a_loaded_posterior_plots_the_same_even_when_saved_again(path):
    post = quick(Spring(), spring_data())
    post.save(path)
    apis.Posterior.load(path).save(path)
    assert apis.Posterior.load(path).plot()._repr_png_() == post.plot()._repr_png_()


def test_loading_with_other_parameters_gets_a_warning(path):
    quick(Walk(), apis.Observations([0.0, 1.0], [0.5, 1.0])).save(path)
    assert apis.Posterior.load(path, model=Walk()).warnings == []
    with pytest.warns(UserWarning, match="differs from the one that was smoothed"):
        mixed = apis.Posterior.load(path, model=Walk(lambda x: torch.distributions.Normal(x, 2.0)))
    assert "differs" in mixed.forecast([2.0]).warnings[0]


def test_forecasts_need_the_model_back(path):
    post = quick(Spring(), spring_data())
    post.save(path)
    bare = apis.Posterior.load(path)
    for call in (lambda: bare.forecast([3.0]), bare.predictive, bare.residuals):
        with pytest.raises(apis.InputError, match="model="):
            call()
    whole = apis.Posterior.load(path, model=Spring())
    assert whole.forecast([3.0], seed=1).paths.equal(post.forecast([3.0], seed=1).paths)
    with pytest.raises(apis.InputError, match="has 2 states, but the model has 1"):
        apis.Posterior.load(path, model=Walk())
    with pytest.raises(apis.InputError, match="not the class"):
        apis.Posterior.load(path, model=Spring)


class OwnBasis(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.register_buffer("width", torch.tensor(width))

    def forward(self, z, t):
        return torch.tanh(z / self.width)


def test_a_basis_of_ones_own_gets_its_weights_back(path):
    controller = apis.BasisController(OwnBasis(2.0))
    post = quick(Spring(), spring_data(), controller=controller, method=apis.Paper(iterations=2))
    post.save(path)
    apis.Posterior.load(path).save(path)
    loaded = apis.Posterior.load(path, basis=OwnBasis(5.0))
    again = [quick(Spring(), spring_data(), controller=p.controller) for p in (post, loaded)]
    assert again[0].mean.equal(again[1].mean)


def test_a_model_that_has_since_broken_does_not_prevent_saving(path):
    post = quick(Walk(), apis.Observations([0, 1], [0.0, 1.0]))
    post.model.law = None
    with pytest.warns(UserWarning, match="without the fitted bands"):
        post.save(path)
    loaded = apis.Posterior.load(path)
    assert loaded.mean.equal(post.mean)
    assert [ax.get_ylabel() for ax in loaded.plot().axes] == ["x", "y"]


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    post = quick(Spring(), spring_data())
    post.save(path)
    before = path.read_bytes()

    def full_disk(contents, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(apis.InputError, match="No space left"):
        post.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_other_files_are_refused_by_name(path):
    post = quick(Spring(), spring_data())
    post.save(path)
    whole, contents = path.read_bytes(), torch.load(path, weights_only=True)
    spoilers = {
        "is damaged, or": lambda: path.write_bytes(whole[:500]),
        "holds a controller": lambda: post.controller.save(path),
        "Upgrade": lambda: torch.save(contents | {"apis_format": FORMAT + 1}, path),
        "is missing": lambda: torch.save({k: v for k, v in contents.items() if k != "std"}, path),
        "no file": path.unlink,
    }
    for message, spoil in spoilers.items():
        spoil()
        with pytest.raises(apis.InputError, match=message):
            apis.Posterior.load(path)


def test_constants_in_another_default_dtype_are_the_same_model(tmp_path):
    class Unstored(Scalar):
        def initial(self):
            return torch.distributions.Normal(torch.tensor([0.1]), 0.7)

    torch.set_default_dtype(torch.float64)
    try:
        apis.smooth(Unstored(), scalar_data(), dt=0.5, seed=0).save(tmp_path / "post.pt")
    finally:
        torch.set_default_dtype(torch.float32)
    assert apis.Posterior.load(tmp_path / "post.pt", model=Unstored()).warnings == []
