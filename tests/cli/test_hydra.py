"""Hydra's own settings and launchers."""

import multiprocessing
import pickle

import pytest
from commands import result
from hydra._internal.core_plugins import basic_launcher

from apis_torch.cli import main
from apis_torch.cli.job import Stopped

QUICK = ["model=brownian_motion", "method=kalman", "particles=10", "data.path=levels.csv"]


@pytest.fixture(autouse=True)
def beside_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "levels.csv").write_text("t,y\n0,1\n1,2\n2,1.5\n")


def test_its_folders_stand_in_for_output_dir_and_paths_stay_relative(tmp_path):
    assert main([*QUICK, "hydra.run.dir=one", "hydra.job.chdir=true"]) == 0
    assert main([*QUICK, "-m", "seed=4,5", "hydra.sweep.dir=many", "hydra.job.chdir=true"]) == 0
    assert [result(tmp_path / name)["seed"] for name in ("one", "many/0", "many/1")] == [0, 4, 5]
    assert not (tmp_path / "outputs").exists()


def test_a_job_that_fails_in_another_process_sets_the_status(monkeypatch):
    """As under the joblib or the submitit launcher, only the job's record comes back."""
    run_job, context = basic_launcher.run_job, multiprocessing.get_context("fork")

    def elsewhere(**arguments):
        records = context.SimpleQueue()
        process = context.Process(target=lambda: records.put(run_job(**arguments)))
        process.start()
        record = records.get()
        process.join()
        return record

    monkeypatch.setattr(basic_launcher, "run_job", elsewhere)
    assert main([*QUICK, "-m", "dtype=half,double"]) == 2
    assert pickle.loads(pickle.dumps(Stopped(2, "run"))).signal == 2
