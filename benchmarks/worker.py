"""Works through a file of orders, which other workers may share."""

import importlib
import pickle
import signal
import sys
import time
import traceback
from pathlib import Path
from typing import Any


def work(function: str, arguments: dict[str, Any], file: Path) -> None:
    module, name = function.rsplit(".", 1)
    given = {
        key: pickle.loads(value.read_bytes()) if isinstance(value, Path) else value
        for key, value in arguments.items()
    }
    result = getattr(importlib.import_module(f"benchmarks.{module}"), name)(**given)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.with_suffix(".part").write_bytes(pickle.dumps(result))
    file.with_suffix(".part").replace(file)


def main(path: Path) -> None:
    # The package would turn Ctrl-C into an early result, which must not be kept.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    orders = pickle.loads(path.read_bytes())
    for index, (function, arguments, file) in enumerate(orders, 1):
        try:
            (path.parent / str(index)).mkdir()
        except FileExistsError:  # another worker has taken it
            continue
        began = time.perf_counter()
        try:
            work(function, arguments, file)
        except Exception:  # the other jobs can still run
            traceback.print_exc()
        shown = " ".join(f"{k}={v}" for k, v in arguments.items() if not isinstance(v, Path))
        seconds = time.perf_counter() - began
        print(f"  {index}/{len(orders)} {function} {shown}: {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
