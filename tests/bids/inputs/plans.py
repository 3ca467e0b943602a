"""What a command would fit, without fitting it."""

from bidsapp.cli.configure import parse
from bidsapp.workflows import batch
from bidsapp.workflows.execution.outcome import Outcome
from tests.octants import WARD


def planned(root, *flags):
    """Return the participant level's jobs, or raise the first failure."""
    words, outcome = (root, root.parent / "out", "participant", *WARD, *flags), Outcome()
    jobs = batch.plan_jobs(*batch.prepare(parse(list(map(str, words)))[0]), outcome)
    for _, error in outcome.failed:
        raise error
    return jobs
