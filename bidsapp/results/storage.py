"""Storing a result so that no kill, full disk or second job leaves it half-written or mixed.

A result is a set of files and a *record* that lists them. It is built in a hidden staging folder,
with the record last. From then on it can only go forward: if the process dies while files are
moving into place, the next run finishes the move.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from bidsapp.bids.names import ACQUISITION, BidsFile, Entities, file_stem, files_in, folder_of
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
# The entities in which the files of one result differ. Each session may have a result of its own.
_WITHIN_RESULT = {"hemi", "stat", "desc", *ACQUISITION} - {"sub", "ses", "task"}


def read_record(path: Path) -> Record:
    """Read the record at `path`. One that is damaged, or of a later release, is a `DataError`."""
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
    """Find the records in the top folders of `root` that match `folder`, such as `sub-*`."""
    paths = list(root.glob(f"{folder}/func/*{RECORD_SUFFIX}"))
    paths += root.glob(f"{folder}/*/func/*{RECORD_SUFFIX}")
    return sorted(path for path in paths if not path.name.startswith("."))


def _unrecorded_error(path: Path) -> OutputError:
    return OutputError(
        f"{path} exists, and no record says how it was made. Add --overwrite to replace it, or use "
        "another output folder."
    )


@dataclass(frozen=True)
class ResultLocation:
    """Where one result is stored.

    Attributes
    ----------
    root
        The output folder.
    record_name
        The record's path in it.
    entities
        Those that the names of all the result's files have.
    """

    root: Path
    record_name: Path
    entities: Entities

    @classmethod
    def of(cls, root: Path, entities: Entities) -> "ResultLocation":
        """Locate the result that has these `entities` in the output folder `root`."""
        file_name = file_stem(entities) + RECORD_SUFFIX
        return cls(root, folder_of(entities, "func") / file_name, entities)

    @property
    def name(self) -> str:
        """Return what the names of the result's files begin with."""
        return self.record_name.name.removesuffix(RECORD_SUFFIX)

    @property
    def is_taken(self) -> bool:
        """Tell whether a result of this name is stored, however it was made."""
        return (self.root / self.record_name).exists()

    @cached_property
    def _staging(self) -> Path:
        return state_path(self.root, "staging", self.name)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the result's lock. What is left staged, before or after, is moved or discarded."""
        with locked(self.root, self.name):
            self._finish_or_discard()
            try:
                yield
            finally:
                self._finish_or_discard()

    def stored(self) -> Record | None:
        """Return the record of the result that is there, if one is."""
        if not self.is_taken:
            return None
        return read_record(self.root / self.record_name)

    def staged(self) -> Record | None:
        """Return the record of a result that a killed run left for `claimed` to move into place."""
        path = self._staging / self.record_name
        if not path.exists():
            return None
        return read_record(path)

    def require_inside(self) -> None:
        """Refuse the links out of the output folder that `claimed` would, and write nothing."""
        state_path(self.root, "staging", self.name)
        inside(self.root, self.record_name)

    def require_free(self, overwrite: bool) -> None:
        """Refuse, before the result is made, what would keep its files from their places.

        That is a folder that leads out of the output folder and, without `overwrite`, a file of
        the result's name that no record lists.
        """
        top_folder = self.record_name.parts[0]
        func_folder = self.record_name.parent
        named_alike: list[BidsFile] = []
        for folder in (func_folder, func_folder.with_name("anat"), Path(top_folder, "figures")):
            inside(self.root, folder / self.name)
            named_alike += filter(self._has_its_name, files_in(self.root / folder))
        if overwrite or not named_alike or self.is_taken:
            return
        # A comparison may have the label of one of its atlas's task contrasts.
        recorded: set[Path] = set()
        for path in record_paths(self.root, top_folder):
            with suppress(DataError):
                recorded.update(self.root / name for name in read_record(path).files)
        for file in named_alike:
            if file.path not in recorded:
                raise _unrecorded_error(file.path)

    def _has_its_name(self, file: BidsFile) -> bool:
        """Tell whether a file has the result's entities, and none that would make it another's."""
        own = {key: label for key, label in self.entities.items() if label}
        further = file.entities.keys() - own.keys() - _WITHIN_RESULT
        # Among a group's files, a contrast may be a comparison, which is a result of its own.
        if "sub" in own:
            further.discard("contrast")
        return not further and own.items() <= file.entities.items()

    def stage(self, relative: Path, content: bytes) -> None:
        """Write `content` to the staging folder, for the path `relative` to the output folder."""
        with writing(inside(self.root, relative)):
            write_durably(self._staging / relative, content)

    def commit(self, record: Record, overwrite: bool) -> None:
        """List the staged files in the `record`, and move them all into place.

        Without `overwrite`, a file that belongs to no earlier version of this result is not
        replaced: it is an `OutputError`.
        """
        staged = sorted(path for path in self._staging.rglob("*") if path.is_file())
        files = {path.relative_to(self._staging).as_posix(): path for path in staged}
        old_files = self._old_files()
        for name in files:
            if not overwrite and name not in old_files and os.path.lexists(self.root / name):
                raise _unrecorded_error(self.root / name)
        sizes = {name: path.stat().st_size for name, path in files.items()}
        checksums = {name: checksum_of(path) for name, path in files.items()}
        content = encode(replace(record, files=sizes, checksums=checksums))
        # A record that cannot be read back must not replace one that can.
        decode(content)
        write_atomically(self._staging / self.record_name, content)
        self._finish_or_discard()

    def _old_files(self) -> list[str]:
        """Return the files that the stored record lists, if there is one that can be read."""
        try:
            record = self.stored()
        except DataError:
            return []
        if record is None:
            return []
        return list(record.files)

    def _finish_or_discard(self) -> None:
        """Move a complete staged result into place, and remove the staging folder."""
        staged_record = self._staging / self.record_name
        stored_record = inside(self.root, self.record_name)
        with writing(stored_record):
            if staged_record.exists():
                # The old record goes after its files: while it stands, no new file has moved.
                for name in self._old_files():
                    inside(self.root, name).unlink(missing_ok=True)
                stored_record.unlink(missing_ok=True)
                for name in read_record(staged_record).files:
                    self._move_into_place(name)
                self._move_into_place(str(self.record_name))
            shutil.rmtree(self._staging, ignore_errors=True)

    def _move_into_place(self, name: str) -> None:
        staged = self._staging / name
        # A run that was killed may have moved it already.
        if not staged.exists():
            return
        target = inside(self.root, name)
        target.parent.mkdir(parents=True, exist_ok=True)
        staged.replace(target)
