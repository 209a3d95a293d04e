"""Machine code on disk. Whatever is wrong with the folder, it only costs the time to compile."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_DIGEST_BYTES = 32


def cache_folder() -> Path:
    if given := os.environ.get("APIS_CACHE"):
        return Path(given)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "apis-torch"


def cached(source: str, build: Callable[[], bytes]) -> bytes:
    """What `build` makes of `source`, from an earlier run if one left it whole."""
    name = hashlib.sha256(source.encode()).hexdigest()

    def digest(code: bytes) -> bytes:
        return hashlib.sha256(name.encode() + code).digest()

    with suppress(OSError, RuntimeError), (cache_folder() / name).open("rb") as file:
        saved = file.read()
        code = saved[_DIGEST_BYTES:]
        # It is about to be run, so another user's file is not believed.
        own = not hasattr(os, "getuid") or os.fstat(file.fileno()).st_uid == os.getuid()
        if own and saved[:_DIGEST_BYTES] == digest(code):
            return code
    code = build()
    with suppress(OSError, RuntimeError):
        folder = cache_folder()
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as drafts:
            draft = Path(drafts, name)
            draft.write_bytes(digest(code) + code)
            draft.replace(folder / name)
    return code
