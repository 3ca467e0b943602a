"""Writing single files so that no kill, full disk or second job leaves one half-written."""

import errno
import fcntl
import hashlib
import json
import math
import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, SoftFileLock

from bidsapp.errors import OutputError, require_file

# The output folder's hidden part.
_STATE = ".bayesparc"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn any `OSError` within the block into an `OutputError` that names `path`."""
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or fix the "
            "permissions, then run again; earlier results are intact."
        ) from error


def write_durably(path: Path, content: bytes) -> None:
    """Write `content` to `path`, making its folder if need be, and wait until it is on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_atomically(path: Path, content: bytes) -> None:
    """Write `content` under a hidden name, and then rename that to `path` in one step."""
    partial = path.with_name(f".{uuid.uuid4().hex}.part")
    with writing(path):
        try:
            write_durably(partial, content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def checksum_of(path: Path) -> str:
    """Return the SHA-256 of a file's content, in hexadecimal."""
    require_file(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def as_json(value: Any) -> Any:
    """Convert to what JSON can hold; NaN becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, Path):
        return str(value)
    return value


def json_bytes(content: Any) -> bytes:
    """Encode `content`, which may hold arrays and paths, as an indented JSON file."""
    text = json.dumps(as_json(content), indent=2, allow_nan=False)
    return f"{text}\n".encode()


def state_path(root: Path, *parts: str) -> Path:
    """Join `parts` to the hidden part of the output folder `root`.

    It holds locks, checkpoints and staged files.
    """
    return inside(root, Path(_STATE, *parts))


def inside(root: Path, relative: str | Path) -> Path:
    """Join `relative` to the output folder `root`; refuse it if links or `..` lead out of it."""
    path = root / relative
    if path.name == ".." or not path.parent.resolve().is_relative_to(root.resolve()):
        raise OutputError(f"{path} leads outside {root}: remove the link, or use another folder.")
    return path


@contextmanager
def locked(root: Path, name: str) -> Iterator[None]:
    """Wait for other jobs that work on `name` in the output folder `root`.

    Where the file system has flock, the system frees the lock if its holder dies.
    """
    path = state_path(root, "locks", f"{name}.lock")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        lock: BaseFileLock
        if _has_flock(path.parent):
            lock = FileLock(path)
        else:
            # A marker file has to do. It has a name of its own, which says what it is.
            lock = SoftFileLock(path.with_suffix(".soft"))
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _has_flock(folder: Path) -> bool:
    """Try a lock that nobody else wants: many cluster file systems refuse them all."""
    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            return False
    return True
