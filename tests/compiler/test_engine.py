"""`compile` and `threads`, and the cache on disk."""

import pytest
import torch
from exactness import DTYPES, Plane, Scalar, assert_exact, plane_data, scalar_data
from oracles import kalman_of, quadrature

import apis_torch as apis
from apis_torch.compiler import cache, elementwise
from apis_torch.compiler.workers import Workers


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_compiled_run_is_exact_and_says_so(dtype):
    post = apis.smooth(Plane(dtype=dtype), plane_data(), dt=0.1, compile=True, seed=0)
    assert post.compiled and "compiled" in repr(post)
    assert_exact(post, kalman_of(Plane(), plane_data(), 0.1))


@pytest.mark.parametrize(("compile", "reason"), [(None, "too small"), (False, "compile is False")])
def test_plain_torch_gives_its_reason(compile, reason):
    post = apis.smooth(Plane(), plane_data(), dt=0.1, compile=compile, seed=0)
    assert not post.compiled and reason in post.not_compiled and reason in repr(post)


def test_enough_work_compiles_unasked():
    post = apis.smooth(Plane(), plane_data(), dt=0.1, particles=200_000, keep_paths=0, seed=0)
    assert post.compiled


def test_threads_change_no_number():
    model = Scalar(law=lambda x: torch.distributions.StudentT(2.0, x, 0.2))
    options = {"dt": 0.1, "particles": 70_000, "compile": True, "seed": 0}
    one, three = (apis.smooth(model, scalar_data(), threads=n, **options) for n in (1, 3))
    assert one.log_evidence == three.log_evidence
    assert one.mean.equal(three.mean) and one.paths.equal(three.paths)


def through_numpy(x):
    return -torch.from_numpy(x.detach().numpy()).sin()


UNTRACEABLE = {
    "NumPy value": through_numpy,
    "lacks torch's digamma": lambda x: -x * (1 + x * x).digamma().tanh().abs(),
}


@pytest.mark.parametrize("reason", UNTRACEABLE)
def test_what_cannot_be_traced_runs_in_torch_or_is_refused(reason):
    model = Scalar(drift=UNTRACEABLE[reason])
    post = apis.smooth(model, scalar_data(), dt=0.1, particles=300_000, keep_paths=0, seed=0)
    assert reason in post.not_compiled
    assert_exact(post, quadrature(model, scalar_data(), 0.1))
    with pytest.raises(apis.InputError, match=f"compile=True.*{reason}"):
        apis.smooth(model, scalar_data(), dt=0.1, compile=True)


def test_a_kernel_that_disagrees_with_torch_is_not_used(monkeypatch):
    monkeypatch.setitem(elementwise.ARITHMETIC, "sin", elementwise.ARITHMETIC["tanh"])
    with pytest.raises(apis.InputError, match="did not agree"):
        apis.smooth(Scalar(drift=lambda x: -x.sin()), scalar_data(), dt=0.1, compile=True)


@pytest.mark.parametrize("setting", [{"compile": "yes"}, {"threads": 0}, {"threads": 1.5}])
def test_bad_settings_are_named(setting):
    with pytest.raises(apis.InputError, match=next(iter(setting))):
        apis.smooth(Plane(), plane_data(), dt=0.1, **setting)


@pytest.mark.parametrize("threads", [1, 3])
def test_an_interrupt_stops_the_work_that_is_waiting(threads):
    begun = []

    def work(item):
        begun.append(item)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Workers(threads).map(work, range(100))
    assert len(begun) <= threads


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """Asks the cache for some code, and says whether that had to be built."""
    monkeypatch.setenv("APIS_CACHE", str(tmp_path / "cache"))

    def builds(source="source"):
        built = []
        assert cache.cached(source, lambda: built.append(1) or source.encode()) == source.encode()
        return bool(built)

    return builds


def test_the_cache_spares_the_second_build(builds):
    assert [builds(), builds(), builds("other"), builds()] == [True, False, True, False]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:-1] + b"?"])
def test_a_damaged_file_is_built_again(builds, damage):
    builds()
    (file,) = cache.cache_folder().iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [builds(), builds()] == [True, False]


def test_a_folder_that_cannot_be_written_costs_only_time(builds):
    cache.cache_folder().write_text("a file is in the way")
    assert [builds(), builds()] == [True, True]


def test_the_code_of_another_user_is_not_run(builds, monkeypatch):
    builds()
    monkeypatch.setattr(cache.os, "getuid", lambda: -1, raising=False)
    assert builds()
