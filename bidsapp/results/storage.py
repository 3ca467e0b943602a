"""Writing so that no kill, full disk or second job leaves a result half-written or mixed.

A result is a set of files and a *record* that lists them. It is built in a hidden staging folder,
with the record last. From then on it can only go forward: if the process dies while files are
moving into place, the next run finishes the move.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from bidsapp.bids.names import Entities, file_stem, folder_of
from bidsapp.bids.outputs.writing import (
    inside,
    json_bytes,
    locked,
    state_path,
    write_atomically,
    write_durably,
    writing,
)
from bidsapp.bids.text import read_json
from bidsapp.errors import DataError, OutputError

FORMAT_VERSION = 1
RECORD_SUFFIX = "_stat-summary_record.json"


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
        return state_path(self.root, "staging", self.name)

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
            write_durably(self._staging / relative, content)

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


def result_at(root: Path, entities: Entities) -> Result:
    return Result(root, folder_of(entities, "func") / (file_stem(entities) + RECORD_SUFFIX))
