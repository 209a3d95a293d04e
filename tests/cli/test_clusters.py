"""SLURM, as its variables show it, and the real torchrun. All meet on the loopback interface."""

import shlex
import signal
from pathlib import Path

import cases
import pytest
from commands import (
    BRIDGE,
    apis,
    as_program,
    assert_agrees,
    assert_same,
    checkpoint,
    finish,
    in_a_copy,
    loopback,
    posterior,
    result,
    signalling,
    start,
)
from oracles import kalman_of
from stand_in import stand_in

from apis_torch import cli
from apis_torch.cli.cluster import Launch
from apis_torch.cli.placement import Placement
from apis_torch.cli.training import _Launched
from apis_torch.errors import InputError
from apis_torch.problem.files import write_atomically
from apis_torch.run.smoothing import Run

PLAIN = f"{BRIDGE} trainer.accelerator=cpu progress=false"
PAPER = f"{PLAIN} method=paper method.iterations=6 method.learning_rate=0.3"


def script(tasks=1):
    """What `sbatch` gives a job's script."""
    job = {"JOB_ID": 4711, "JOB_NAME": "lake", "NODELIST": "127.0.0.1", "NNODES": 1}
    job |= {"NTASKS": tasks, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    return {"ENVIRONMENT": "BATCH"} | {f"SLURM_{key}": str(value) for key, value in job.items()}


def task(rank, tasks, nodes=1):
    """What `srun` adds for one task, of which equally many are on each node."""
    step = {"STEP_ID": 0, "STEP_NUM_TASKS": tasks, "STEP_NUM_NODES": nodes, "PROCID": rank}
    step["NODEID"], step["LOCALID"] = divmod(rank, tasks // nodes)
    return script(tasks) | {f"SLURM_{key}": str(value) for key, value in step.items()}


@pytest.fixture
def enter(monkeypatch):
    def enter(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return enter


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert apis(PAPER, folder) == 0
    return posterior(folder)


def assert_bridge(folder, processes):
    assert result(folder)["processes"] == processes and result(folder)["reliable"]
    assert_agrees(posterior(folder), kalman_of(*cases.bridge()[:2], 0.25))


@pytest.mark.parametrize(
    "variables",
    [task(0, 1), script(4), task(3, 4), script() | {"SLURM_ARRAY_TASK_ID": "7"}],
    ids=["one task", "a script with four", "the last of four", "an array"],
)
def test_a_task_on_its_own_gives_the_plain_result(
    tmp_path, monkeypatch, enter, unbroken, variables
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("left by another program")
    enter(variables)
    assert apis(PAPER, "run") == 0
    assert_same(posterior(tmp_path / "run"), unbroken)
    assert len(list((tmp_path / "run" / "tensorboard").glob("events.*"))) == 2  # curves, result


def test_of_two_tasks_that_found_one_folder_free_the_second_is_refused(
    tmp_path, monkeypatch, enter, capsys
):
    begin = Run.__init__

    def begin_after_the_other(*arguments):
        (tmp_path / "config.yaml").write_text("the other's")
        begin(*arguments)

    monkeypatch.setattr(Run, "__init__", begin_after_the_other)
    enter(task(1, 2))
    assert apis(PLAIN, tmp_path) == 2
    assert "trainer=ddp" in capsys.readouterr().err
    assert (tmp_path / "config.yaml").read_text() == "the other's"


def test_the_tasks_of_srun_share_a_run_and_resume_it_when_requeued(tmp_path):
    """Only the first sees the folder, and only the second gets the signal."""

    def srun(more, stop=None):
        meeting, words = loopback(), f"{PLAIN} trainer=ddp"
        return finish(
            start(words, tmp_path / "run", environment=meeting | task(0, 2) | more),
            start(words, tmp_path / "unused", environment=meeting | task(1, 2) | more, signal=stop),
        )

    assert srun({}, (signal.SIGTERM, 0)) == [143, 0]
    (first,) = checkpoint(tmp_path / "run")["ranks"][0]["history"]
    assert srun({"SLURM_RESTART_COUNT": "1"}) == [0, 0]
    assert_bridge(tmp_path / "run", 2)
    assert posterior(tmp_path / "run").history[0]["seconds"] == first["seconds"]
    assert not (tmp_path / "unused").exists()


def run(module, *words, folder, environment):
    folder.mkdir()
    words = [*words, *shlex.split(PLAIN), "output_dir=é, [1]"]
    assert finish(in_a_copy(as_program, module, words, folder, environment=environment)) == [0]
    assert folder.with_suffix(".log").read_text("utf-8").count("verdict") == 1
    assert [path.name for path in folder.iterdir()] == ["é, [1]"]
    assert_bridge(folder / "é, [1]", 2)


def test_one_task_starts_its_own_processes(tmp_path):
    variables = loopback() | task(0, 1)
    run("apis_torch.cli", "trainer=ddp", folder=tmp_path / "here", environment=variables)


def test_torchrun_needs_no_trainer(tmp_path):
    meeting = loopback()
    where = [f"--master-addr={meeting['MASTER_ADDR']}", f"--master-port={meeting['MASTER_PORT']}"]
    forked = ["--start-method=fork", "--run-path", str(Path(cli.__file__).with_name("__main__.py"))]
    words = ["--nproc-per-node=2", *where, *forked]
    run("torch.distributed.run", *words, folder=tmp_path / "here", environment=meeting | script(2))


def test_the_warning_of_a_time_limit_requeues_the_job(tmp_path, monkeypatch, enter, unbroken):
    scontrol, folder = tmp_path / "scontrol", tmp_path / "run"
    scontrol.write_text('#!/bin/sh\necho "$@" >> "$0.log"\n')
    scontrol.chmod(0o755)
    array = {"SLURM_ARRAY_JOB_ID": "4700", "SLURM_ARRAY_TASK_ID": "3"}
    enter(task(0, 1) | array | {"PATH": str(tmp_path)})
    with monkeypatch.context() as patch:
        patch.setattr(Run, "iterate", signalling(signal.SIGUSR1, 2))
        assert apis(PAPER, folder, "overwrite=true") == 128 + signal.SIGUSR1
    assert checkpoint(folder)["global_step"] == 3
    enter({"SLURM_RESTART_COUNT": "1"})
    for _ in range(2):  # in the final sample; the second time it has learned nothing new
        with monkeypatch.context() as patch:
            patch.setattr(Run, "result", lambda *_: signal.raise_signal(signal.SIGUSR1))
            assert apis(PAPER, folder, "overwrite=true") == 128 + signal.SIGUSR1
    assert (tmp_path / "scontrol.log").read_text() == "requeue 4700_3\n" * 2
    assert apis(PAPER, folder, "overwrite=true") == 0
    assert_same(posterior(folder), unbroken)


def test_a_requeued_job_begins_again_without_a_checkpoint_but_spares_other_runs(tmp_path, enter):
    words = f"{PLAIN} method=kalman"
    enter(script() | {"SLURM_RESTART_COUNT": "2"})
    assert [apis(words, tmp_path), apis(words, tmp_path)] == [0, 0]
    assert apis(words, tmp_path, "seed=1") == 2 and result(tmp_path)["seed"] == 0


def test_max_time_is_for_each_command(tmp_path, unbroken):
    limit = "+trainer.max_time=00:01:00:00"
    assert apis(PAPER, tmp_path, limit, "+trainer.max_steps=2") == 0
    assert not result(tmp_path)["finished"]
    saved = checkpoint(tmp_path)
    saved["callbacks"]["Timer"]["time_elapsed"]["train"] = 3601.0
    write_atomically(saved, tmp_path / "checkpoints" / "last.ckpt")
    assert apis(PAPER, tmp_path, limit, "resume=true") == 0
    assert_same(posterior(tmp_path), unbroken)


def placed(device=None, **trainer):
    trainer = {"accelerator": "auto", "devices": 1, "num_nodes": 1} | trainer
    return Placement.of({"trainer": trainer, "device": device}, Launch.detect(trainer))


def test_a_gpu_is_chosen_when_there_is_one(stand_ins):
    assert placed("cpu").device is placed(accelerator="cpu").device is None
    assert (placed().device, placed("cuda:1").device) == ("cuda:0", "cuda:1")
    assert placed(devices=2).options["devices"] == 2
    with pytest.raises(InputError, match="needs 3 CUDA"):
        placed(devices=3)


def test_each_task_gets_its_own_gpu_and_its_share_of_the_cores(enter, monkeypatch):
    monkeypatch.setattr("apis_torch.cli.placement.usable_cores", lambda: 16)
    enter(task(3, 4, nodes=2))
    with stand_in(gpus=2):
        shared = placed(devices=2)
        assert (shared.device, shared.processes, shared.threads) == ("cuda:1", 4, 8)
        assert (placed().device, placed().processes) == ("cuda:1", 1)
        assert placed(devices=[1, 0]).device == "cuda:0"
    with stand_in(gpus=1):
        with pytest.raises(InputError, match="needs 2 CUDA"):
            placed(devices=2)
        enter({"SLURM_GPUS_PER_TASK": "1", "SLURM_CPUS_PER_TASK": "3"})
        assert (placed(devices=2).device, placed(devices=2).threads) == ("cuda:0", 3)


def test_several_machines_meet_at_the_first_and_need_srun(enter, monkeypatch):
    monkeypatch.delenv("MASTER_ADDR", raising=False)
    enter(script(2))
    with pytest.raises(InputError, match="with srun"):
        placed(accelerator="cpu", num_nodes=2)
    enter(task(1, 2, nodes=2) | {"SLURM_STEP_NODELIST": "127.0.0.[1-2]"})
    assert _Launched(Launch("srun", 1, 2)).main_address == "127.0.0.1"
