"""Load a model from a user's Python file."""

import contextlib
import hashlib
import inspect
import os
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from apis_torch.errors import InputError
from apis_torch.problem.model import Model

from .arguments import check_call


def load_model(path: str | os.PathLike[str], name: str | None = None, **arguments: Any) -> Model:
    """Run a Python file and return the model in it. Load only files that you trust.

    Args:
        path: A `.py` file. It may import the files beside it.
        name: A subclass of `Model`, a function that returns a model, or a variable that holds
            one. It can be left out if the file holds just one model, or else defines just one
            class that no other of its classes extends.
        **arguments: Passed to the class or function.
    """
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise InputError(f"There is no model file {str(file)!r}. Check path.")
    if file.suffix.lower() != ".py":
        raise InputError(f"A model file is Python code and ends in .py; got {file.name!r}.")
    with _running(file):
        module = _run(file)
    name = name or _only_model(module, file, prefer_class=bool(arguments))
    if not hasattr(module, name):
        known = ", ".join([*_instances(module), *_classes(module)]) or "none"
        raise InputError(f"{file.name} has nothing named {name!r}. Its models are: {known}.")
    found = getattr(module, name)
    if isinstance(found, Model) and arguments:
        raise InputError(
            f"{name} in {file.name} is built already, so it cannot take {', '.join(arguments)}. "
            "Set name to its class."
        )
    if inspect.isclass(found) or inspect.isfunction(found):
        check_call(found, arguments, f"{name} in {file.name}")
        with _running(file):
            found = found(**arguments)
    if not isinstance(found, Model):
        raise InputError(
            f"{name} in {file.name} must give an apis.Model; got {type(found).__name__}. Subclass "
            "apis.Model, or wrap a torchsde module with apis.models.from_torchsde."
        )
    if not hasattr(found, "_modules"):
        raise InputError(f"The __init__ of {name} in {file.name} must call super().__init__().")
    return found


def from_config(data: Any, *, path: str, likelihood: Any = None, **arguments: Any) -> Model:
    """`load_model`, called like `from_data`, so that all model configs are built alike."""
    chosen = {} if likelihood is None else {"likelihood": likelihood}
    return load_model(str(path), **arguments, **chosen)


def _run(file: Path) -> ModuleType:
    # A name of its own, so that a file called random.py hides nothing; pickle looks it up.
    module = ModuleType(f"_apis_model_{hashlib.sha256(os.fsencode(file)).hexdigest()[:12]}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    # Compiled afresh: cached bytecode would miss an edit made within the same second.
    exec(compile(file.read_bytes(), str(file), "exec"), vars(module))
    return module


@contextlib.contextmanager
def _running(file: Path) -> Iterator[None]:
    """Let the user's code import its neighbours, and report where it fails."""
    added = str(file.parent) not in sys.path
    if added:
        sys.path.append(str(file.parent))
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(file)]
        if isinstance(error, SyntaxError) and error.filename == str(file):
            lines.append(error.lineno)
        where = f"{file.name}, line {lines[-1]}" if lines else file.name
        raise InputError(f"{where}: {type(error).__name__}: {error}") from error
    finally:
        if added:
            sys.path.remove(str(file.parent))


def _only_model(module: ModuleType, file: Path, prefer_class: bool) -> str:
    instances, classes = _instances(module), _classes(module)
    leaves = [
        name
        for name, one in classes.items()
        if not any(other is not one and issubclass(other, one) for other in classes.values())
    ]
    candidates = (leaves or instances) if prefer_class else (instances or leaves)
    if not candidates:
        raise InputError(
            f"{file.name} defines no subclass of apis.Model and holds no model. If a function "
            "builds it, set name to that function."
        )
    if len(candidates) > 1:
        raise InputError(
            f"{file.name} has several models: {', '.join(candidates)}. Set name to one of them."
        )
    return candidates[0]


def _instances(module: ModuleType) -> list[str]:
    return [name for name, item in vars(module).items() if isinstance(item, Model)]


def _classes(module: ModuleType) -> dict[str, type]:
    return {
        name: item
        for name, item in vars(module).items()
        if inspect.isclass(item) and issubclass(item, Model) and item.__module__ == module.__name__
    }
