"""Progress bars on a terminal, and plain log lines anywhere else."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("bayesparc")
# Without a terminal, each report of progress is a line of the log, so they are rare.
_SECONDS_BETWEEN_LINES = 30

# Takes the amount done and the total.
Report = Callable[[int, int], None]


@contextmanager
def _progress_bar(description: str) -> Iterator[Report]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _progress_lines(description: str) -> Report:
    last_line = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last_line
        if time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            log.info("%s: %d of %d", description, done, total)

    return report


@contextmanager
def stage(description: str) -> Iterator[Report]:
    """Announce a step by its `description`, and yield a function of the amount done and total."""
    started = time.monotonic()
    if sys.stderr.isatty() and threading.current_thread() is threading.main_thread():
        with _progress_bar(description) as report:
            yield report
        log.info("%s (%.1f s)", description, time.monotonic() - started)
    else:
        log.info("%s", description)
        yield _progress_lines(description)
        log.debug("%s took %.1f s", description, time.monotonic() - started)
