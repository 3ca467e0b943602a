"""Chains' states on disk, so that a killed fit resumes to the same labels."""

import hashlib
import io
import time
import zipfile
from pathlib import Path

import numpy as np

from bidsapp.bids.outputs.writing import json_bytes, state_path, write_atomically
from bidsapp.config import Config
from bidsapp.models.core.base import STATE_VERSION
from bidsapp.results.records import first_release
from bidsapp.results.records.provenance import Provenance
from bidsapp.runtime import Snapshot
from bidsapp.workflows.execution.progress import log

# A save writes every chain, so quick rounds are not all saved.
SECONDS_BETWEEN_SAVES = 2.0
# The digits of an output folder's checksum that name its part of a working folder.
_N_FOLDER_DIGITS = 8


def checkpoint_folder(config: Config, result_name: str) -> Path:
    """Return where a result's checkpoints are: in --work-dir, or else in the output folder."""
    if config.work_dir is None:
        return state_path(config.output_dir, "checkpoints", result_name)
    # Several output folders may share one working folder.
    digest = hashlib.sha256(bytes(config.output_dir)).hexdigest()
    return config.work_dir / f"bayesparc-{digest[:_N_FOLDER_DIGITS]}" / result_name


def _fingerprint(settings_and_inputs: object) -> str:
    return hashlib.sha256(json_bytes(settings_and_inputs)).hexdigest()


def fingerprints(provenance: Provenance) -> dict[int, str]:
    """Return what a checkpoint of this command holds as its fingerprint, by its version."""
    current = _fingerprint([provenance.chosen, provenance.inputs])
    by_version = dict.fromkeys(range(2, STATE_VERSION + 1), current)
    by_version[1] = _fingerprint(first_release.checkpoint_key(provenance))
    return by_version


def _chains_in(arrays: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    """Return each chain's arrays by name. The file's keys for them are `NUMBER/NAME`."""
    chains: list[dict[str, np.ndarray]] = [{} for _ in range(int(arrays["n_states"]))]
    for key, values in arrays.items():
        number, _, name = key.partition("/")
        if name:
            chains[int(number)][name] = values
    return chains


class CheckpointFile:
    """An .npz file that is valid only for one command.

    Parameters
    ----------
    path
        The file, which need not exist.
    fingerprints
        Those of the command, by the version of a checkpoint's format.
    """

    def __init__(self, path: Path, fingerprints: dict[int, str]) -> None:
        self.path = path
        self.fingerprints = fingerprints
        self._last_save = time.monotonic()

    def load(self) -> Snapshot | None:
        """Return what was saved, unless it is damaged or of another command."""
        if not self.path.exists():
            return None
        try:
            with np.load(self.path) as file:
                arrays = dict(file)
            version = int(arrays["version"])
            if version not in self.fingerprints:
                raise ValueError("it is from a newer bayesparc")
            if str(arrays["fingerprint"]) != self.fingerprints[version]:
                raise ValueError("the settings or inputs have changed")
            n_finished = int(arrays["n_finished"])
            chains = _chains_in(arrays)
        except (OSError, ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile) as error:
            log.warning(
                "The checkpoint %s is not used, so this fit starts afresh: %s", self.path, error
            )
            return None
        log.info("Resuming after round %d from %s", n_finished, self.path)
        return Snapshot(version=version, n_finished=n_finished, chains=chains)

    def save(self, snapshot: Snapshot) -> None:
        """Replace the file with a `snapshot`, unless the last save was only just now."""
        if time.monotonic() - self._last_save < SECONDS_BETWEEN_SAVES:
            return
        arrays: dict = {"n_finished": snapshot.n_finished, "n_states": len(snapshot.chains)}
        for number, chain in enumerate(snapshot.chains):
            for name, values in chain.items():
                arrays[f"{number}/{name}"] = values
        arrays["version"] = snapshot.version
        arrays["fingerprint"] = self.fingerprints[snapshot.version]
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        write_atomically(self.path, buffer.getvalue())
        self._last_save = time.monotonic()
