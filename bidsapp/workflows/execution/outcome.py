"""How a command's jobs ended. One that fails does not stop the others."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from bidsapp.errors import BayesparcError, MissingInputError
from bidsapp.workflows.execution.progress import log


@dataclass
class Outcome:
    """The titles of the jobs that were made, were up to date, or failed, with each one's error."""

    made: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failed: list[tuple[str, BayesparcError]] = field(default_factory=list)

    @contextmanager
    def isolating(self, title: str) -> Iterator[None]:
        """Log and record a failure inside the block under this `title`, instead of raising it."""
        try:
            yield
        except Exception as error:
            failure = _explained(error)
            log.error("%s: %s", title, failure)
            log.debug("Where it was raised:", exc_info=True)
            self.failed.append((title, failure))

    @property
    def exit_code(self) -> int:
        """Return that of the first failure, or 0."""
        if not self.failed:
            return 0
        _, error = self.failed[0]
        return error.exit_code


def _explained(error: Exception) -> BayesparcError:
    """Turn any error into one that says what to do, and has an exit code."""
    if isinstance(error, BayesparcError):
        return error
    if isinstance(error, PermissionError | FileNotFoundError):
        return MissingInputError(
            f"{error.filename}: {error.strerror}. Check the path and its permissions."
        )
    if isinstance(error, MemoryError):
        return BayesparcError(
            "Memory ran out: ask for more, or use a --mask. --dry-run estimates the need."
        )
    return BayesparcError(
        f"{type(error).__name__}: {error}. This is a fault in bayesparc: please report it, with "
        "what the command prints with --verbose."
    )
