"""Compressed files."""

from __future__ import annotations

import gzip
import io
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import Any

from ..errors import InputError

ZIP = b"PK\x03\x04"
_BROKEN = (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile)
_ABOUT = (".", "readme", "license", "licence")  # how the names of files that hold no data begin


def unpack(raw: bytes, choice: Any) -> tuple[bytes, str | None]:
    """The content of a gzip or zip file, and its name in the latter. Other files stay whole."""
    try:
        if raw.startswith(b"\x1f\x8b"):
            return gzip.decompress(raw), None
        members = _members(raw)
        if not members or "[Content_Types].xml" in members or is_numpy_archive(raw):
            return raw, None
        name = _choose(members, choice)
        return zipfile.ZipFile(io.BytesIO(raw)).read(name), name
    except InputError:
        raise
    except _BROKEN as error:
        raise InputError(f"it cannot be unpacked ({error}).") from None


def is_numpy_archive(raw: bytes) -> bool:
    """Whether this is an npz file."""
    members = _members(raw)
    return bool(members) and all(name.endswith(".npy") for name in members)


def _members(raw: bytes) -> list[str]:
    if not raw.startswith(ZIP):
        return []
    try:
        return [name for name in zipfile.ZipFile(io.BytesIO(raw)).namelist() if name[-1:] != "/"]
    except _BROKEN:
        raise InputError("it is not a whole xlsx workbook, npz or zip file.") from None


def _choose(members: list[str], choice: Any) -> str:
    if "mimetype" in members:
        raise InputError("it is an OpenDocument file. Save it as xlsx or CSV.")
    paths = {name: PurePosixPath(name.casefold()) for name in members}
    tables = [name for name, path in paths.items() if not path.name.startswith(_ABOUT)] or members
    wanted = str(choice).casefold()
    chosen = [n for n in tables if wanted in (str(paths[n]), paths[n].name, paths[n].stem)]
    if len(chosen or tables) > 1:
        raise InputError(
            f"it holds the files {', '.join(map(repr, tables[:20]))}. Choose one with sheet=."
        )
    return (chosen or tables)[0]
