"""Writing so that no kill, full disk or second job leaves a result half-written or mixed.

A result is a set of files and a *record* that lists them. It is built in a hidden staging folder,
with the record last. From then on it can only go forward: if the process dies while files are
moving into place, the next run finishes the move.
"""

import errno
import fcntl
import json
import math
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from filelock import FileLock, SoftFileLock

from bidsapp.bids.text import read_json
from bidsapp.errors import DataError, OutputError

FORMAT_VERSION = 1
RECORD_SUFFIX = "_stat-summary_record.json"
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


def _write_durably(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}.part")
    with writing(path):
        try:
            _write_durably(partial, content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def as_json(value: Any) -> Any:
    """Convert to what JSON can hold; NaN becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def json_bytes(content: Any) -> bytes:
    return (json.dumps(as_json(content), indent=2, allow_nan=False) + "\n").encode()


def state_folder(root: Path) -> Path:
    return inside(root, _STATE)


def inside(root: Path, relative: str | Path) -> Path:
    """Join a path to the output folder, refusing one that links or `..` lead out of it."""
    path = root / relative
    if path.name == ".." or not path.parent.resolve().is_relative_to(root.resolve()):
        raise OutputError(f"{path} leads outside {root}: remove the link, or use another folder.")
    return path


@contextmanager
def locked(root: Path, name: str) -> Iterator[None]:
    """Wait for other jobs that work on `name`. The system frees the lock if its holder dies."""
    path = inside(root, Path(_STATE, "locks", f"{name}.lock"))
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


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = read_json(path)
    except DataError:
        record = {}
    version = record.get("FormatVersion")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DataError(
            f"{path} was written by a newer release (format {version}): upgrade bayesparc, or use "
            "another output folder."
        )
    kinds = {"Entities": dict, "Settings": dict, "Inputs": dict, "Files": dict, "Summary": dict}
    if version != FORMAT_VERSION or not all(isinstance(record.get(k), t) for k, t in kinds.items()):
        raise DataError(
            f"{path} is damaged: delete it, and run that analysis again with --overwrite."
        )
    return record


def record_paths(root: Path, folder: str) -> list[Path]:
    patterns = (f"{folder}/func/*{RECORD_SUFFIX}", f"{folder}/*/func/*{RECORD_SUFFIX}")
    return sorted(
        path for pattern in patterns for path in root.glob(pattern) if path.name[0] != "."
    )


def missing_files(root: Path, record: dict[str, Any]) -> list[str]:
    return [name for name in record["Files"] if not (root / name).is_file()]


@dataclass(frozen=True)
class Result:
    """The place of one result; `record_name` is relative to the output folder `root`."""

    root: Path
    record_name: Path

    @property
    def name(self) -> str:
        return self.record_name.name.removesuffix(RECORD_SUFFIX)

    @property
    def exists(self) -> bool:
        return (self.root / self.record_name).exists()

    @cached_property
    def _staging(self) -> Path:
        return inside(self.root, Path(_STATE, "staging", self.name))

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the result's lock, settling what a dead run left, and what this one leaves."""
        with locked(self.root, self.name):
            self._settle()
            try:
                yield
            finally:
                self._settle()

    def stored(self) -> dict[str, Any] | None:
        """Return the record of the result that is there, if one is."""
        return read_record(self.root / self.record_name) if self.exists else None

    def stage(self, relative: Path, content: bytes) -> None:
        with writing(inside(self.root, relative)):
            _write_durably(self._staging / relative, content)

    def commit(self, record: dict[str, Any], overwrite: bool) -> None:
        staged = (path for path in self._staging.rglob("*") if path.is_file())
        files = {
            path.relative_to(self._staging).as_posix(): path.stat().st_size
            for path in sorted(staged)
        }
        ours = self._old_files()
        for name in files:
            if not overwrite and name not in ours and os.path.lexists(self.root / name):
                raise OutputError(
                    f"{self.root / name} exists, and no record says how it was made. Add "
                    "--overwrite to replace it, or use another output folder."
                )
        content = {"FormatVersion": FORMAT_VERSION, **record, "Files": files}
        write_atomically(self._staging / self.record_name, json_bytes(content))
        self._settle()

    def _old_files(self) -> list[str]:
        try:
            return list((self.stored() or {}).get("Files", ()))
        except DataError:
            return []

    def _settle(self) -> None:
        staged_record = self._staging / self.record_name
        record = inside(self.root, self.record_name)
        with writing(record):
            if staged_record.exists():
                # The old record goes after its files: while it stands, no new file has moved.
                for name in self._old_files():
                    inside(self.root, name).unlink(missing_ok=True)
                record.unlink(missing_ok=True)
                for name in [*read_record(staged_record)["Files"], str(self.record_name)]:
                    if (self._staging / name).exists():
                        target = inside(self.root, name)
                        target.parent.mkdir(parents=True, exist_ok=True)
                        (self._staging / name).replace(target)
            shutil.rmtree(self._staging, ignore_errors=True)
