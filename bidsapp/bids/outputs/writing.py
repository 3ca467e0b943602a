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

from filelock import FileLock, SoftFileLock

from bidsapp.errors import OutputError, require_file

_STATE = ".bayesparc"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or fix the "
            "permissions, then run again; earlier results are intact."
        ) from error


def write_durably(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}.part")
    with writing(path):
        try:
            write_durably(partial, content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def checksum_of(path: Path) -> str:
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
    return str(value) if isinstance(value, Path) else value


def json_bytes(content: Any) -> bytes:
    return (json.dumps(as_json(content), indent=2, allow_nan=False) + "\n").encode()


def state_path(root: Path, *parts: str) -> Path:
    """Return a path in the output folder's hidden part: locks, checkpoints and staged files."""
    return inside(root, Path(_STATE, *parts))


def inside(root: Path, relative: str | Path) -> Path:
    """Join a path to the output folder, refusing one that links or `..` lead out of it."""
    path = root / relative
    if path.name == ".." or not path.parent.resolve().is_relative_to(root.resolve()):
        raise OutputError(f"{path} leads outside {root}: remove the link, or use another folder.")
    return path


@contextmanager
def locked(root: Path, name: str) -> Iterator[None]:
    """Wait for other jobs that work on `name`. The system frees the lock if its holder dies."""
    path = state_path(root, "locks", f"{name}.lock")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        # Without flock, a marker file has to do. It has a name of its own, which says what it is.
        lock = (
            FileLock(path) if _has_flock(path.parent) else SoftFileLock(path.with_suffix(".soft"))
        )
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _has_flock(folder: Path) -> bool:
    """Try a lock that nobody else wants: many cluster file systems refuse them all."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            return False
    return True
