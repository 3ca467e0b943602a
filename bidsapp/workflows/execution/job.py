"""One result to be made: a recipe, its plan, and all that the runner must know of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from bidsapp.bids.names import Entities
from bidsapp.config import Config
from bidsapp.results.records.summaries import Summary
from bidsapp.results.storage import ResultLocation
from bidsapp.workflows.execution.workspace import Workspace, title_of

P = TypeVar("P")


@dataclass(frozen=True, kw_only=True, eq=False)
class Job(Generic[P]):
    """What planning returns. A job is pickled to run on a cluster.

    Attributes
    ----------
    config
        The command.
    entities
        The name of its result.
    recipe, plan
        Stages the result's files from `plan`, and returns their summary.
    settings, sources
        Every setting and every file that shapes the result.
    defaulted
        The settings that nobody chose.
    later_sources
        The sources that an earlier release may not have read for the same command.
    memory_mb, outline
        The estimated peak, and what would be done, for --dry-run.
    notes, announced
        What planning skipped or assumed, and those of the notes that are in the log already.
    persistent_notes
        Further notes, which must be seen even if the result is up to date.
    slow_checks
        The recipe's own checks that read whole files. A dry run calls them in its place.
    """

    config: Config
    entities: Entities
    recipe: Callable[[P, Workspace], Summary]
    plan: P
    settings: Mapping[str, object]
    sources: Sequence[Path]
    defaulted: frozenset[str]
    later_sources: Sequence[Path] = ()
    memory_mb: int
    outline: Sequence[str]
    notes: Sequence[str]
    persistent_notes: Sequence[str] = ()
    announced: frozenset[str] = frozenset()
    slow_checks: Sequence[Callable[[], None]] = ()

    @property
    def title(self) -> str:
        """Return what the log calls the job."""
        return title_of(self.entities)

    @property
    def place(self) -> ResultLocation:
        """Return where its result is stored."""
        return ResultLocation.of(self.config.output_dir, self.entities)
