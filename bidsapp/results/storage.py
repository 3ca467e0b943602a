"""Storing a result so that no kill, full disk or second job leaves it half-written or mixed.

A result is a set of files and a *record* that lists them. It is built in a hidden staging folder,
with the record last. From then on it can only go forward: if the process dies while files are
moving into place, the next run finishes the move.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from bidsapp.bids.names import Entities, file_stem, folder_of
from bidsapp.bids.outputs.writing import (
    checksum_of,
    inside,
    locked,
    state_path,
    write_atomically,
    write_durably,
    writing,
)
from bidsapp.errors import DataError, OutputError, require_file
from bidsapp.results.records.record import NewerFormatError, Record, decode, encode

RECORD_SUFFIX = "_stat-summary_record.json"


def read_record(path: Path) -> Record:
    require_file(path)
    try:
        return decode(path.read_bytes())
    except NewerFormatError as error:
        raise DataError(
            f"{path} was written by a newer release (format {error}): upgrade bayesparc, or use "
            "another output folder."
        ) from error
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{path} is damaged ({error}): delete it, and run that analysis again with --overwrite."
        ) from error


def record_paths(root: Path, folder: str) -> list[Path]:
    """Find the records under the top folders that match a pattern, such as `sub-*`."""
    patterns = (f"{folder}/func/*{RECORD_SUFFIX}", f"{folder}/*/func/*{RECORD_SUFFIX}")
    paths = [path for pattern in patterns for path in root.glob(pattern)]
    return sorted(path for path in paths if not path.name.startswith("."))


@dataclass(frozen=True)
class ResultLocation:
    """Where one result is stored. `record_name` is relative to the output folder `root`."""

    root: Path
    record_name: Path

    @classmethod
    def of(cls, root: Path, entities: Entities) -> "ResultLocation":
        return cls(root, folder_of(entities, "func") / (file_stem(entities) + RECORD_SUFFIX))

    @property
    def name(self) -> str:
        return self.record_name.name.removesuffix(RECORD_SUFFIX)

    @property
    def is_taken(self) -> bool:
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

    def stored(self) -> Record | None:
        """Return the record of the result that is there, if one is."""
        return read_record(self.root / self.record_name) if self.is_taken else None

    def stage(self, relative: Path, content: bytes) -> None:
        with writing(inside(self.root, relative)):
            write_durably(self._staging / relative, content)

    def commit(self, record: Record, overwrite: bool) -> None:
        """List the staged files in the record, and move them all into place."""
        staged = sorted(path for path in self._staging.rglob("*") if path.is_file())
        files = {path.relative_to(self._staging).as_posix(): path for path in staged}
        ours = self._old_files()
        for name in files:
            if not overwrite and name not in ours and os.path.lexists(self.root / name):
                raise OutputError(
                    f"{self.root / name} exists, and no record says how it was made. Add "
                    "--overwrite to replace it, or use another output folder."
                )
        sizes = {name: path.stat().st_size for name, path in files.items()}
        checksums = {name: checksum_of(path) for name, path in files.items()}
        content = encode(replace(record, files=sizes, checksums=checksums))
        # A record that cannot be read back must not replace one that can.
        decode(content)
        write_atomically(self._staging / self.record_name, content)
        self._settle()

    def _old_files(self) -> list[str]:
        try:
            record = self.stored()
        except DataError:
            return []
        return list(record.files) if record else []

    def _settle(self) -> None:
        staged_record = self._staging / self.record_name
        record = inside(self.root, self.record_name)
        with writing(record):
            if staged_record.exists():
                # The old record goes after its files: while it stands, no new file has moved.
                for name in self._old_files():
                    inside(self.root, name).unlink(missing_ok=True)
                record.unlink(missing_ok=True)
                for name in [*read_record(staged_record).files, str(self.record_name)]:
                    if (self._staging / name).exists():
                        target = inside(self.root, name)
                        target.parent.mkdir(parents=True, exist_ok=True)
                        (self._staging / name).replace(target)
            shutil.rmtree(self._staging, ignore_errors=True)
