"""One run's settings and folder, and the rules that keep earlier results safe."""

import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from apis_torch.cli.cluster import Launch, is_restarted, srun_tasks
from apis_torch.errors import InputError

# All that any task writes. Nothing else in a folder is ever touched.
WRITTEN = (
    "result.json",
    "summary.csv",
    "posterior.png",
    "posterior.pt",
    "controller.pt",
    "estimates.csv",
    "draws.csv",
    "parameters.png",
    "fit.pt",
    "model.pt",
    "config.yaml",
    "checkpoints/last.ckpt",
    "tensorboard",
    "series",
)


class Stopped(BaseException):
    """A signal ended the run in good order. Like `KeyboardInterrupt`, it ends a sweep too."""

    def __init__(self, number: int, folder: Path) -> None:
        super().__init__(number, folder)  # so that it can be pickled, for a sweep's launcher
        self.signal, self.folder = number, folder

    def __str__(self) -> str:
        return (
            f"Stopped by {signal.Signals(self.signal).name}. To carry on, repeat the command with "
            f"output_dir={self.folder} resume=true."
        )


class Job:
    """What a task is given. Creating it checks the folder, but writes nothing.

    Attributes:
        config: The resolved config, as plain values.
        notes: Warnings that arose outside the smoother, such as in reading a table.
        writes: Whether this is the one process that writes.
        resumes, replaces: What becomes of an earlier run in the folder.
        has_advanced: Whether its checkpoint is further on than when it began.
    """

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        self.config, self.folder = config, folder
        self.checkpoint, self.board = folder / "checkpoints" / "last.ckpt", folder / "tensorboard"
        self.notes: list[str] = []
        self.launch, self.began = Launch.detect(config["trainer"]), time.perf_counter()
        self.writes, self.has_advanced = self.launch.rank == 0, False
        for key in ("resume", "overwrite", "progress", "check_step_size"):
            if not isinstance(config[key], bool):
                raise InputError(f"{key} must be true or false, but is {config[key]!r}.")
        seconds = config["checkpoint_seconds"]
        if not isinstance(seconds, int | float) or not seconds >= 0:
            raise InputError(f"checkpoint_seconds must be 0 or more, but is {seconds!r}.")
        if config["resume"] and config["overwrite"]:
            raise InputError("Choose either resume=true or overwrite=true, not both.")
        self.resumes, self.replaces = config["resume"], config["overwrite"]
        if is_restarted() and self._has_run_before():
            self.resumes = self.checkpoint.is_file()
            self.replaces = not self.resumes
        if self.writes:
            with self.writing():
                self._check_folder()

    def _has_run_before(self) -> bool:
        """With these very settings, and in this folder."""
        try:
            return (self.folder / "config.yaml").read_text("utf-8") == self._runnable_config()
        except (OSError, UnicodeError):
            return False

    def _check_folder(self) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"output_dir must be a folder, but {self.folder} is a file.")
        found = [name for name in WRITTEN if (self.folder / name).exists()]
        if self.resumes:
            if not self.checkpoint.is_file():
                raise InputError(
                    f"There is no checkpoint {self.checkpoint} to resume. Set output_dir to the "
                    "folder of the earlier run."
                )
        elif found and not self.replaces:
            raise self._taken(found[0])

    def _taken(self, name: str) -> InputError:
        resume = "resume=true to carry on, or " if self.checkpoint.is_file() else ""
        apart = srun_tasks() > 1 and not self.launch.launcher
        share = " Each task of srun makes a run of its own, unless you add trainer=ddp."
        return InputError(
            f"{self.folder} already holds {name}. Choose another output_dir, or add "
            f"{resume}overwrite=true to replace it.{share if apart else ''}"
        )

    def open(self) -> None:
        """Make the folder and save the config. Call it once the input has passed every check."""
        if not self.writes:
            return
        with self.writing():
            self.folder.mkdir(parents=True, exist_ok=True)
            if self.replaces:
                self._clear()
            # Of jobs that began together and all found the folder free, only one may have it.
            mode = "w" if self.resumes else "x"
            try:
                with (self.folder / "config.yaml").open(mode, encoding="utf-8") as file:
                    file.write(self._runnable_config())
            except FileExistsError:
                raise self._taken("config.yaml") from None

    def _runnable_config(self) -> str:
        """The config in a form that `--config-dir` and `--config-name` can run again."""
        saved = OmegaConf.create({"defaults": ["application", "_self_"], **self.config})
        saved.resume = saved.overwrite = False
        if "likelihood" in saved and saved.model.get("likelihood") == saved.likelihood:
            saved.model.likelihood = "${likelihood}"  # or a new likelihood.scale would be ignored
        return OmegaConf.to_yaml(saved)

    def _clear(self) -> None:
        ours = [self.folder / name for name in WRITTEN]
        ours += [path for name in WRITTEN for path in self.folder.glob(f"series/*/{name}")]
        ours += [*self.board.glob("events.out.tfevents.*"), self.board / "hparams.yaml"]
        for path in ours:
            if path.is_file():
                path.unlink()
        for folder in [*self.folder.glob("series/*"), self.folder / "series", self.board]:
            if folder.is_dir() and not any(folder.iterdir()):
                folder.rmdir()

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"Cannot write to {self.folder}: {error.strerror}.") from error

    @contextmanager
    def noting_warnings(self) -> Iterator[None]:
        """Show warnings as plain lines, and keep them for the result."""

        def note(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
            if issubclass(category, UserWarning) and str(message) not in self.notes:
                self.notes.append(str(message))
                if self.writes:
                    print(f"warning: {message}", file=sys.stderr)

        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = note  # type: ignore[assignment]
            yield
