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


def checkpoint_folder(config: Config, result_name: str) -> Path:
    if config.work_dir is None:
        return state_path(config.output_dir, "checkpoints", result_name)
    # Several output folders may share one working folder.
    output = hashlib.sha256(bytes(config.output_dir)).hexdigest()[:8]
    return config.work_dir / f"bayesparc-{output}" / result_name


def fingerprints(provenance: Provenance) -> dict[int, str]:
    """Return what a checkpoint of this command holds as its fingerprint, by its version."""
    key = [provenance.chosen, provenance.inputs]
    keys = dict.fromkeys(range(2, STATE_VERSION + 1), key)
    keys[1] = first_release.checkpoint_key(provenance)
    return {version: hashlib.sha256(json_bytes(one)).hexdigest() for version, one in keys.items()}


class CheckpointFile:
    """An .npz file that is valid only for the command that `fingerprints` stand for, by version."""

    def __init__(self, path: Path, fingerprints: dict[int, str]) -> None:
        self.path, self.fingerprints, self._last_save = path, fingerprints, time.monotonic()

    def load(self) -> Snapshot | None:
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
            chains: list[dict] = [{} for _ in range(int(arrays["n_states"]))]
            for key, values in arrays.items():
                number, _, name = key.partition("/")
                if name:
                    chains[int(number)][name] = values
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            log.warning(
                "The checkpoint %s is not used, so this fit starts afresh: %s", self.path, error
            )
            return None
        log.info("Resuming after round %d from %s", arrays["n_finished"], self.path)
        return Snapshot(version, int(arrays["n_finished"]), chains)

    def save(self, snapshot: Snapshot) -> None:
        if time.monotonic() - self._last_save < SECONDS_BETWEEN_SAVES:
            return
        arrays: dict = {
            f"{n}/{key}": value
            for n, chain in enumerate(snapshot.chains)
            for key, value in chain.items()
        }
        arrays |= {"version": snapshot.version, "fingerprint": self.fingerprints[snapshot.version]}
        buffer = io.BytesIO()
        np.savez(buffer, n_finished=snapshot.n_finished, n_states=len(snapshot.chains), **arrays)
        write_atomically(self.path, buffer.getvalue())
        self._last_save = time.monotonic()
