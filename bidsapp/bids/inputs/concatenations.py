"""Files that join other runs, and would count their data twice."""

from collections.abc import Sequence

from bidsapp.bids.inputs.runs import RunFiles
from bidsapp.images.files import open_grid


def _n_volumes(run: RunFiles) -> int:
    return open_grid([file.path for file in run.bold]).n_volumes


def _is_concatenation(whole: RunFiles, runs: Sequence[RunFiles]) -> bool:
    """Its name lacks entities of other runs', and it is as long as they are together.

    XCP-D has written such files with wrong lengths, so its own need only lack `run` or `dir`.
    """
    entities = set(whole.bold[0].acquisition)
    parts = [run for run in runs if entities < set(run.bold[0].acquisition)]
    if whole.is_of_xcpd:
        for part in parts:
            lacking = set(part.bold[0].acquisition) - entities
            if all(key in ("run", "dir") for key, _ in lacking):
                return True
    return len(parts) > 1 and sum(map(_n_volumes, parts)) == _n_volumes(whole)


def without_concatenations(runs: Sequence[RunFiles], notes: list[str]) -> list[RunFiles]:
    """Return the `runs` that do not join others of them, and name the rest in `notes`."""
    kept = []
    for run in runs:
        if _is_concatenation(run, runs):
            name = run.bold[0].path.name
            notes.append(f"{name} was left out: it is the concatenation of other runs.")
        else:
            kept.append(run)
    return kept
