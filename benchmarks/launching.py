"""Worker processes with one thread, and the environments that they run in."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASES = {"release-2": "3d510a2"}
REQUIREMENTS = {
    "particles": ["particles==0.4", "numpy<2"],
    "numpyro": ["numpyro==0.22.0", "jax==0.10.2"],
    "pypomp": ["pypomp==1.1.0", "jax==0.10.2"],
}
_ONE_THREAD = {
    **{f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS", "NUMBA")},
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "JAX_PLATFORMS": "cpu",
}
_CAN_PIN = hasattr(os, "sched_getaffinity")
CORES = sorted(os.sched_getaffinity(0)) if _CAN_PIN else list(range(os.cpu_count() or 1))


def _prepare(environment: str, home: Path) -> None:
    """A rival is installed there. A release is only unpacked, and uses our dependencies."""
    if environment in REQUIREMENTS:
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        install = [home / "bin" / "python", "-m", "pip", "install", "-q"]
        subprocess.run([*install, *REQUIREMENTS[environment]], check=True)
    else:
        home.mkdir(parents=True, exist_ok=True)
        command = ["git", "archive", RELEASES[environment], "apis_torch"]
        archive = subprocess.check_output(command, cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", home], input=archive, check=True)
    (home / "ready").touch()


def launch(environment: str, folder: Path, orders: Path, core: int | None) -> subprocess.Popen:
    """XLA has thread pools that no flag turns off, so a worker is also held to its core."""
    home = folder / "environments" / environment
    if environment in (*REQUIREMENTS, *RELEASES) and not (home / "ready").exists():
        _prepare(environment, home)
    python = home / "bin" / "python" if environment in REQUIREMENTS else sys.executable
    # The tests hold exact oracles, and the scripts what runs a page of the manual.
    paths = [home] * (environment in RELEASES) + [ROOT, ROOT / "tests", ROOT / "scripts"]
    own = {"PYTHONPATH": os.pathsep.join(map(str, paths)), "APIS_CACHE": str(folder / "kernels")}
    return subprocess.Popen(
        [python, "-P", "-m", "benchmarks.worker", orders],  # -P: or our source would hide a release
        env=os.environ | _ONE_THREAD | own,
        stdout=sys.stderr,
        preexec_fn=(lambda: os.sched_setaffinity(0, {core}))
        if _CAN_PIN and core is not None
        else None,
    )
