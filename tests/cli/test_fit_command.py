"""`task=fit` and the Lightning module."""

import cases
import lightning
import pandas as pd
import pytest
import torch
from commands import apis as command
from commands import checkpoint, events, on_two_nodes, result

import apis_torch as apis
from apis_torch.lightning import FitModule

NILE = "experiment=nile task=fit model.noise=100 progress=false"
EXACT = {"noise": (1468.5**0.5, 16.7), "likelihood.scale": (15099.7**0.5, 12.8)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit") / "run"
    assert command(NILE, folder) == 0
    return folder


def assert_nile(report):
    assert report["converged"] and report["reliable"]
    for name, (estimate, error) in EXACT.items():
        assert report["estimates"][name] == pytest.approx(estimate, abs=0.05 * error)
        assert report["errors"][name] == pytest.approx(error, rel=0.05)


def assert_curves(folder):
    board = events(folder / "tensorboard")
    for tag in ("parameters/noise", "parameters/likelihood.scale", "log_evidence", "ess"):
        assert len(board.Scalars(tag)) == result(folder)["fit_iterations"]


def test_folder_holds_the_table_the_model_and_the_curves(folder):
    report, table = result(folder), pd.read_csv(folder / "estimates.csv", index_col="parameter")
    assert_nile(report)
    assert table["estimate"].to_dict() == pytest.approx(report["estimates"])
    assert report["aic"] == 4 - 2 * report["log_evidence"] and (folder / "summary.csv").is_file()
    model = apis.models.BrownianMotion()
    model.load_state_dict(torch.load(folder / "model.pt"))
    assert model.noise.item() == report["estimates"]["noise"]
    assert_curves(folder)


def test_resumed_fit_is_the_same_fit(folder, tmp_path):
    assert command(f"{NILE} fit.iterations=3", tmp_path) == 0
    assert not result(tmp_path)["converged"] and result(tmp_path)["errors"]["noise"] is None
    assert command(f"{NILE} resume=true fit.fixed=[noise]", tmp_path) == 2
    assert command(f"{NILE} resume=true", tmp_path) == 0
    for key in ("estimates", "errors", "log_evidence", "fit_iterations"):
        assert result(tmp_path)[key] == result(folder)[key]


def test_resumed_optimiser_keeps_its_state(tmp_path):
    words = f"{NILE} fit.optimiser=adam fit.learning_rate=0.1"
    assert command(f"{words} fit.iterations=6", tmp_path / "whole") == 0
    assert command(f"{words} fit.iterations=3", tmp_path / "cut") == 0
    assert command(f"{words} fit.iterations=6 resume=true", tmp_path / "cut") == 0
    assert result(tmp_path / "cut")["estimates"] == result(tmp_path / "whole")["estimates"]


@pytest.mark.parametrize("words", ["fit.fixed=[x]", "fit.optimiser=x", "fit.log_prior=x"])
def test_bad_setting_leaves_no_folder(tmp_path, words):
    assert command(f"{NILE} {words}", tmp_path / "run") == 2
    assert not (tmp_path / "run").exists()


def test_two_nodes_share_a_fit(tmp_path):
    assert on_two_nodes(NILE, tmp_path / "run") == [0, 0]
    assert result(tmp_path / "run")["processes"] == 2
    assert_nile(result(tmp_path / "run"))
    assert_curves(tmp_path / "run")
    first, second = (rank["search"]["z"] for rank in checkpoint(tmp_path / "run")["ranks"])
    assert torch.equal(first, second)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_module_gives_the_numbers_of_fit():
    case = cases.nile(500.0)
    module = FitModule(case.model, case.data, dt=1, seed=3)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    lightning.Trainer(max_epochs=-1, accelerator="cpu", **quiet).fit(module)
    one, other = module.result(), apis.fit(case.model, case.data, dt=1, seed=3)
    assert (one.estimates, one.errors) == (other.estimates, other.errors)
    assert one.log_evidence == other.log_evidence
