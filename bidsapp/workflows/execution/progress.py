"""Progress bars on a terminal, and plain log lines anywhere else."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("bayesparc")
_SECONDS_BETWEEN_LINES = 30


@contextmanager
def stage(description: str) -> Iterator[Callable[[int, int], None]]:
    """Announce a step, and yield a function that takes the amount done and the total."""
    started = last_line = time.monotonic()
    if sys.stderr.isatty() and threading.current_thread() is threading.main_thread():
        from rich import progress
        from rich.console import Console

        text = progress.TextColumn("{task.description}", markup=False)
        columns = progress.SpinnerColumn(), text, progress.BarColumn(), progress.TimeElapsedColumn()
        with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(description, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        log.info("%s (%.1f s)", description, time.monotonic() - started)
        return

    def report(done: int, total: int) -> None:
        nonlocal last_line
        if time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            log.info("%s: %d of %d", description, done, total)

    log.info("%s", description)
    yield report
    log.debug("%s took %.1f s", description, time.monotonic() - started)
