"""What the runner gives a recipe: a place for its files, notes, progress and checkpoints."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

import numpy as np

from bidsapp import runtime
from bidsapp.bids.names import Entities
from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.config import Config
from bidsapp.errors import UsageError
from bidsapp.images.grid import Grid
from bidsapp.results.records.provenance import Provenance
from bidsapp.results.storage import ResultLocation
from bidsapp.workflows.execution.checkpoints import CheckpointFile, checkpoint_folder, fingerprints
from bidsapp.workflows.execution.notes import announce, collected
from bidsapp.workflows.execution.progress import Report, stage

# The arguments of `parcellate` that have a flag of the same name.
_ARGUMENTS = re.compile(r"\b(n_parcels|n_sweeps|n_chains|min_parcel_size)\b")


def title_of(entities: Entities) -> str:
    """Name the result of these `entities` in the log, as in `sub-01 task-rest seg-caesar`."""
    shown = ("sub", "tpl", "ses", "task", "seg", "contrast")
    return " ".join(f"{key}-{entities[key]}" for key in shown if entities.get(key))


def _in_flags(message: str) -> str:
    """Name the arguments of `parcellate` as the command line spells them."""
    return _ARGUMENTS.sub(lambda match: "--" + match[0].replace("_", "-"), message)


@contextmanager
def errors_in_flags() -> Iterator[None]:
    """Make the models' refusals inside the block speak of flags, not of Python's arguments."""
    try:
        yield
    except UsageError as error:
        raise UsageError(_in_flags(str(error))) from error


@dataclass(frozen=True)
class Workspace:
    """A recipe's link to the runner, for one result.

    Attributes
    ----------
    config
        The command.
    entities, provenance
        The result's name, and how it is made.
    notes
        The recipe adds what it skips or assumes.
    announced
        Those of the notes that are in the log already.
    """

    config: Config
    entities: Entities
    provenance: Provenance
    notes: list[str]
    announced: set[str]

    @property
    def place(self) -> ResultLocation:
        """Return where the result is stored."""
        return ResultLocation.of(self.config.output_dir, self.entities)

    def products(self, grid: Grid, sites: np.ndarray) -> StagedOutputs:
        """Return what stages the result's files, for images with values at `sites` of `grid`."""
        return StagedOutputs(
            write=self.place.stage,
            entities=self.entities,
            grid=grid,
            sites=sites,
            only_essential=self.config.only_essential,
        )

    def step(self, doing: str) -> AbstractContextManager[Report]:
        """Announce a step, with what it is `doing`, such as "drawing the report".

        The block gets a function that takes the amount done and the total.
        """
        return stage(f"{title_of(self.entities)}: {doing}")

    @contextmanager
    def counting(self, doing: str) -> Iterator[None]:
        """Announce a `step`, and let the code inside move its progress bar through `runtime`."""
        with self.step(doing) as progress, runtime.using(progress=progress):
            yield

    @contextmanager
    def fitting(self, part: str) -> Iterator[None]:
        """Give the fit inside a progress bar and a checkpoint, and note its warnings.

        `part` says what is fitted, such as "half 1". It also names the checkpoint, so each fit of
        a result needs another.
        """
        folder = checkpoint_folder(self.config, self.place.name)
        path = folder / f"{part.replace(' ', '-')}.npz"
        checkpoint = CheckpointFile(path, fingerprints(self.provenance))
        with (
            self.step(f"parcellating {part}") as progress,
            runtime.using(progress=progress, checkpoint=checkpoint),
            collected() as caught,
            errors_in_flags(),
        ):
            yield
        prefix = f"In {part}: " if part.startswith("half") else ""
        for message in caught:
            self.notes.append(prefix + _in_flags(message))
        self.announce()

    def announce(self) -> None:
        """Log the notes that are new, so that a user can stop a run before it writes anything."""
        new = [note for note in self.notes if note not in self.announced]
        self.announced.update(new)
        announce(title_of(self.entities), new)
