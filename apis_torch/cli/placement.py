"""Which devices, processes and threads, settled before Lightning is imported."""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from apis_torch.cli.cluster import Launch, number
from apis_torch.compiler.workers import usable_cores
from apis_torch.errors import InputError, check_count
from apis_torch.problem.devices import check_device


@dataclass(frozen=True)
class Placement:
    """Where a job runs.

    Attributes:
        options: The `trainer` group, with `device` and the launcher's layout applied.
        threads: This process's share of the machine's cores.
    """

    options: dict[str, Any]
    threads: int

    @classmethod
    def of(cls, config: Mapping[str, Any], launch: Launch) -> "Placement":
        options = _checked(config)
        devices, on_gpu = options["devices"], options["accelerator"] == "cuda"
        if launch.launcher:
            _note_overruling(_count(devices) * options["num_nodes"], launch)
            # To Lightning each is a machine of its own, so machines may hold unequal numbers.
            options.update(num_nodes=launch.size, devices=1)
        elif options["num_nodes"] > 1 and number("SLURM_JOB_ID") and "NODE_RANK" not in os.environ:
            raise InputError(
                f"trainer.num_nodes={options['num_nodes']}, but only one task was started, which "
                "would wait for ever. Start the command with srun."
            )
        if on_gpu and options["devices"] == 1:
            options["devices"] = [_own_gpu(devices, launch)]
        if on_gpu:
            _check_gpus(options["devices"])
        cores = min(usable_cores(), number("SLURM_CPUS_PER_TASK") or usable_cores())
        if launch.launcher == "torchrun" or not number("SLURM_CPUS_PER_TASK"):
            cores //= launch.local_size
        return cls(options, max(cores // _count(options["devices"]), 1))

    @property
    def processes(self) -> int:
        return self.options["num_nodes"] * _count(self.options["devices"])

    @property
    def device(self) -> str | None:
        """For work outside the trainer. None is the CPU, where models are built."""
        if self.options["accelerator"] == "cpu":
            return None
        devices = self.options["devices"]
        return f"cuda:{devices[0] if isinstance(devices, list) else 0}"


def _count(devices: int | list[int]) -> int:
    return len(devices) if isinstance(devices, list) else devices


def _checked(config: Mapping[str, Any]) -> dict[str, Any]:
    options = dict(config["trainer"])
    if config["device"] is not None:
        options["accelerator"] = check_device(config["device"]).type
        index = torch.device(config["device"]).index
        if options["accelerator"] == "cuda" and index is not None:
            options["devices"] = [index]
    kind, devices = options["accelerator"], options["devices"]
    if kind not in ("auto", "cpu", "gpu", "cuda"):
        raise InputError(f"trainer.accelerator must be auto, cpu or gpu, but is {kind!r}.")
    # Never Lightning's own choice: that could be Apple's MPS, which has no float64.
    on_gpu = kind in ("gpu", "cuda") or (kind == "auto" and torch.cuda.device_count() > 0)
    check_count("trainer.num_nodes", options["num_nodes"], 1)
    if on_gpu and isinstance(devices, list) and devices:
        for index in devices:
            check_count("Each of trainer.devices", index, 0)
    else:
        check_count("trainer.devices", devices, 1)
    return options | {"accelerator": "cuda" if on_gpu else "cpu"}


def _own_gpu(devices: int | list[int], launch: Launch) -> int:
    """Of one of the tasks that a launcher has put on this machine."""
    gpus = torch.cuda.device_count()
    if isinstance(devices, list):
        if len(devices) < launch.local_size:
            raise InputError(
                f"{launch.launcher} has started {launch.local_size} processes here, but only the "
                f"GPUs {devices} were named. Name one for each, or none."
            )
        return devices[launch.local_rank % len(devices)]
    if not launch.launcher:  # independent runs may share one
        return launch.local_rank % max(gpus, 1)
    is_bound = "SLURM_GPUS_PER_TASK" in os.environ or "SLURM_GPU_BIND" in os.environ
    if launch.launcher == "srun" and is_bound and gpus == 1:  # each task sees only its own
        return 0
    _check_gpus(launch.local_size)  # so that all of them refuse, and none is left waiting
    return launch.local_rank


def _check_gpus(devices: int | list[int]) -> None:
    needed = max(devices) + 1 if isinstance(devices, list) else devices
    if needed > (gpus := torch.cuda.device_count()):
        raise InputError(
            f"This run needs {needed} CUDA device(s), but torch finds {gpus} here. Use "
            "trainer.accelerator=cpu, or a machine with a GPU and a CUDA build of torch."
        )


def _note_overruling(asked: int, launch: Launch) -> None:
    if asked not in (1, launch.size) and launch.rank == 0:
        print(
            f"note: the run uses the {launch.size} process(es) that {launch.launcher} has started, "
            f"not the trainer's {asked}.",
            file=sys.stderr,
        )
