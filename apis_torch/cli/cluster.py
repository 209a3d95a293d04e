"""Who started this process, as told by the variables that torchrun, SLURM and Lightning set."""

import os
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Launch:
    """This process's place in its run.

    Attributes:
        launcher: `torchrun` or `srun`, if that has started all the run's processes. If it is
            empty, Lightning starts as many as the `trainer` group asks for.
        rank: 0 in the one process that writes.
        size: How many the launcher has started.
        local_rank, local_size: The same among the launcher's tasks on this machine, which share its
            cores and GPUs even if each has a run of its own.
    """

    launcher: str = ""
    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1

    @classmethod
    def detect(cls, trainer: Mapping[str, Any]) -> "Launch":
        """The tasks of `srun` share one run only if the trainer asks for several processes."""
        if "TORCHELASTIC_RUN_ID" in os.environ:
            place = (number("RANK"), number("WORLD_SIZE", 1))
            return cls("torchrun", *place, number("LOCAL_RANK"), number("LOCAL_WORLD_SIZE", 1))
        if (tasks := srun_tasks()) > 1:
            local = (number("SLURM_LOCALID"), -(-tasks // slurm_nodes()))
            if asks_for_several(trainer):
                return cls("srun", number("SLURM_PROCID"), tasks, *local)
            return cls("", 0, 1, *local)
        later = any(number(name) for name in ("LOCAL_RANK", "NODE_RANK", "GROUP_RANK"))
        return cls(rank=int(later and asks_for_several(trainer)))


def number(name: str, default: int = 0) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else default


def asks_for_several(trainer: Mapping[str, Any]) -> bool:
    devices = trainer["devices"]
    count = devices if isinstance(devices, int | str | float | None) else len(devices)
    return count != 1 or trainer["num_nodes"] != 1


def srun_tasks() -> int:
    """How many `srun` has started. A job's script or shell is one, whatever it was allotted."""
    # By Lightning's convention, these names mark a shell from which programs are started by hand.
    if os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return 1
    in_script = os.environ.get("ENVIRONMENT") == "BATCH" or "SLURM_PROCID" not in os.environ
    return number("SLURM_STEP_NUM_TASKS", 1 if in_script else number("SLURM_NTASKS", 1))


def slurm_nodes() -> int:
    return max(number("SLURM_STEP_NUM_NODES", number("SLURM_NNODES", 1)), 1)


def is_restarted() -> bool:
    """Whether the same command may have run before: SLURM has requeued it, or torchrun retries."""
    return bool(number("SLURM_RESTART_COUNT") or number("TORCHELASTIC_RESTART_COUNT"))


def requeue() -> str:
    """Ask SLURM to run this job again later, and say how that went."""
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_JOB_ID" in os.environ:  # one task's own number also names the whole array
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{number('SLURM_ARRAY_TASK_ID')}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True, timeout=60)
    except (OSError, subprocess.SubprocessError) as error:
        return f"Could not requeue job {job}: {error}"
    return f"Requeued job {job}, which will carry on by itself."
