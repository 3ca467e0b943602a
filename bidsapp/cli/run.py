"""Running a level with its log, and summing up how it went."""

import logging
import os
import shlex
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from logging.handlers import MemoryHandler
from pathlib import Path

from bidsapp import __version__
from bidsapp.bids.outputs.writing import inside, writing
from bidsapp.config import Config
from bidsapp.workflows import batch
from bidsapp.workflows.execution.cluster import require_scheduler
from bidsapp.workflows.execution.outcome import Outcome
from bidsapp.workflows.execution.progress import log

_FORMAT = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")


class _Console(logging.Handler):
    """Looks up stderr for each line, so that lines appear above a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """Stay quiet on a full disk: writing the results will report it."""


@contextmanager
def _logging_to(handler: logging.Handler, level: int) -> Iterator[None]:
    handler.setLevel(level)
    handler.setFormatter(_FORMAT)
    log.setLevel(logging.DEBUG)
    log.propagate = False
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


def _new_log_path(config: Config) -> Path:
    """Name a file in the output's `logs` folder, which must not lead elsewhere."""
    started = time.strftime("%Y%m%d-%H%M%S")
    # Jobs on a cluster may start in the same second.
    unique = uuid.uuid4().hex[:8]
    name = f"{started}_{config.level}_{unique}.log"
    return inside(config.output_dir, f"logs/{name}")


def _open_log_file(config: Config, stack: ExitStack) -> logging.Handler:
    """Start the command's log file, which `stack` closes."""
    with writing(config.output_dir):
        path = _new_log_path(config)
        path.parent.mkdir(parents=True, exist_ok=True)
        handler = _LogFile(path, encoding="utf-8", errors="replace")
    handler.setFormatter(_FORMAT)
    stack.callback(_close, handler)
    return handler


def _close(handler: logging.Handler) -> None:
    with suppress(OSError):
        handler.close()


def _log_report_path(config: Config, job_titles: list[str]) -> None:
    if config.level == "group":
        pages = ["group"]
    else:
        # A job's title starts with its participant.
        pages = sorted({title.split()[0] for title in job_titles})
    more = ""
    if len(pages) > 1:
        more = f" (and {len(pages) - 1} more beside it)"
    log.info("Open the report: %s.html%s", config.output_dir / pages[0], more)


def _sum_up(config: Config, outcome: Outcome) -> None:
    succeeded = outcome.made + outcome.skipped
    # The error of an only job has just been logged; among other jobs it is easily missed.
    if len(succeeded) + len(outcome.failed) > 1:
        for title, error in outcome.failed:
            log.error("Failed: %s (exit code %d)", title, error.exit_code)
    if not config.dry_run:
        log.info(
            "%d made, %d up to date, %d failed.",
            len(outcome.made),
            len(outcome.skipped),
            len(outcome.failed),
        )
    if succeeded:
        _log_report_path(config, succeeded)


def run(config: Config, argv: list[str], verbosity: int) -> int:
    """Plan and run the jobs of `config`, and return the exit code.

    `argv` is only written to the log. A `verbosity` above 0 prints debugging lines too.
    """
    console_level = logging.DEBUG if verbosity else logging.INFO
    outcome = Outcome()
    # Lines are held back until there is a job, so that a refused command leaves no folder behind.
    held_lines = MemoryHandler(capacity=1)
    with ExitStack() as stack:
        stack.enter_context(_logging_to(_Console(), console_level))
        stack.enter_context(_logging_to(held_lines, logging.DEBUG))
        log.debug("bayesparc %s, process %d: %s", __version__, os.getpid(), shlex.join(argv))
        for warning in config.warnings:
            log.warning("%s", warning)
        with outcome.isolating("bayesparc"):
            config, subjects = batch.prepare(config)
            jobs = batch.plan_jobs(config, subjects, outcome)
            if jobs and config.dry_run:
                # Each refuses what it would in a run.
                _new_log_path(config)
                require_scheduler(config.dask_scheduler)
            elif jobs:
                held_lines.setTarget(_open_log_file(config, stack))
                batch.run_jobs(config, jobs, outcome)
        _sum_up(config, outcome)
    return outcome.exit_code
