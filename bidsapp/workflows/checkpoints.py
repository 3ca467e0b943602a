"""Chains' states on disk, so that a killed fit resumes to the same labels."""

import io
import time
import zipfile
from pathlib import Path

import numpy as np

from bidsapp.bids.storage import write_atomically
from bidsapp.methods.runtime import State
from bidsapp.workflows.progress import log

CHECKPOINT_VERSION = 1
SECONDS_BETWEEN_SAVES = 2.0


class CheckpointFile:
    """An .npz file that is valid only for the settings and inputs that `fingerprint` stands for."""

    def __init__(self, path: Path, fingerprint: str) -> None:
        self.path, self.fingerprint, self._last_save = path, fingerprint, time.monotonic()

    def load(self) -> tuple[int, list[State]] | None:
        if not self.path.exists():
            return None
        try:
            with np.load(self.path) as file:
                arrays = dict(file)
            if int(arrays["version"]) != CHECKPOINT_VERSION:
                raise ValueError("it is from a newer bayesparc")
            if str(arrays["fingerprint"]) != self.fingerprint:
                raise ValueError("the settings or inputs have changed")
            states: list[State] = [{} for _ in range(int(arrays["n_states"]))]
            for key, values in arrays.items():
                number, _, name = key.partition("/")
                if name:
                    states[int(number)][name] = values
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            log.warning(
                "The checkpoint %s is not used, so this fit starts afresh: %s", self.path, error
            )
            return None
        log.info("Resuming after round %d from %s", arrays["n_finished"], self.path)
        return int(arrays["n_finished"]), states

    def save(self, n_finished: int, states: list[State]) -> None:
        if time.monotonic() - self._last_save < SECONDS_BETWEEN_SAVES:
            return
        arrays: dict = {
            f"{n}/{key}": value for n, state in enumerate(states) for key, value in state.items()
        }
        arrays |= {"version": CHECKPOINT_VERSION, "fingerprint": self.fingerprint}
        buffer = io.BytesIO()
        np.savez(buffer, n_finished=n_finished, n_states=len(states), **arrays)
        write_atomically(self.path, buffer.getvalue())
        self._last_save = time.monotonic()
