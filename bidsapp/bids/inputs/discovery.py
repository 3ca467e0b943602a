"""Choosing a participant's runs: one space for each task, and one version of each acquisition."""

import json
from collections import defaultdict
from collections.abc import Callable

from bidsapp.bids.inputs.index import InputIndex
from bidsapp.bids.inputs.runs import NIFTI, NO_DESC, TaskFiles, is_bold, pair_files
from bidsapp.bids.inputs.subjects import better_folder
from bidsapp.bids.names import ACQUISITION, PIPELINE_VERSIONS, VERSIONS, Acquisition, BidsFile
from bidsapp.bids.spaces import Space
from bidsapp.errors import DataError, MissingInputError, NothingSelectedError, list_names

_IMAGES = (*NIFTI, ".func.gii")
_IF_DENOISED = "if it is already denoised, add --denoise-strategy none."

# The BOLD files of each run.
_Runs = dict[Acquisition, list[BidsFile]]


def find_tasks(
    index: InputIndex,
    subject: str,
    space: str | None = None,
    desc: str | None = None,
    suitability: Callable[[Space], int] = lambda _: 0,
) -> list[TaskFiles]:
    """Group a participant's selected runs by task, each in the best space for most of them.

    Parameters
    ----------
    index
        The input files, and the filters that select among them.
    subject
        The participant's label, without `sub-`.
    space, desc
        The values of --space and --bold-desc.
    suitability
        Rates how well a space suits an atlas. The best rated is used, however few runs it has.
    """
    folder = index.root / f"sub-{subject}"
    if not folder.is_dir():
        raise MissingInputError(f"{folder} is not there: give the folder that fMRIPrep wrote.")
    by_task: dict[str, dict[Space, _Runs]] = defaultdict(lambda: defaultdict(dict))
    for file in index.files(index.root, subject):
        if not is_bold(file, desc) or not index.is_selected(file):
            continue
        its_space = Space.of(file)
        if space is None or its_space.matches(space):
            runs = by_task[file.get("task") or ""][its_space]
            runs.setdefault(file.acquisition, []).append(file)
    if not by_task:
        raise _nothing_found(index, subject, desc)

    tasks = []
    for task in sorted(by_task):
        notes = _notes_on_unreadable(index, subject)
        runs = _in_best_space(by_task[task], suitability, notes)
        _require_one_pipeline_version(runs)
        kept = [runs[run] for run in _one_reconstruction(runs, notes)]
        notes += _notes_on_dashes(kept)
        tasks.append(pair_files(index, subject, kept, notes))
    return tasks


def _in_best_space(
    by_space: dict[Space, _Runs], suitability: Callable[[Space], int], notes: list[str]
) -> _Runs:
    def rank(space: Space) -> tuple:
        return -suitability(space), -len(by_space[space]), space.rank()

    best = min(by_space, key=rank)
    anywhere: _Runs = {}
    for runs in by_space.values():
        anywhere |= runs
    for run, files in anywhere.items():
        if run not in by_space[best]:
            notes.append(f"{files[0].path.name} was left out: that run is not in space {best}.")
    return by_space[best]


def _require_one_pipeline_version(runs: _Runs) -> None:
    """Which denoising to analyse is a scientific choice, so it is left to the user."""
    files = [versions[0] for versions in runs.values()]
    for key in PIPELINE_VERSIONS:
        labels = {file.get(key) for file in files}
        if len(labels) > 1:
            example = json.dumps({"bold": {key: min(filter(None, labels))}})
            raise DataError(
                f"{files[0].path.parent} has the same data processed in several ways ({key}: "
                f"{list_names(label or 'none' for label in labels)}), and these are no separate "
                f"runs. Choose one with a --bids-filter-file that holds {example}."
            )


def _one_reconstruction(runs: _Runs, notes: list[str]) -> list[Acquisition]:
    """Keep one version of each acquisition, in order: two would count as independent runs."""

    def version(run: Acquisition) -> list[tuple[str, str]]:
        return [pair for pair in run if pair[0] in VERSIONS]

    def chronological(run: Acquisition) -> list[str]:
        entities = dict(run)
        return [entities.get("ses", "").zfill(20), entities.get("run", "").zfill(20), str(run)]

    kept: dict[Acquisition, Acquisition] = {}
    for run in sorted(runs, key=version):
        acquired = tuple(pair for pair in run if pair[0] not in VERSIONS)
        first = kept.setdefault(acquired, run)
        if first != run:
            notes.append(
                f"{runs[run][0].path.name} was left out: it is another reconstruction of "
                f"{runs[first][0].path.name}. Choose one with --bids-filter-file."
            )
    return sorted(kept.values(), key=chronological)


def _notes_on_dashes(runs: list[list[BidsFile]]) -> list[str]:
    notes = []
    for file, *_ in runs:
        pairs = (f"{key}-{label}" for key, label in file.entities.items())
        parts = file.path.name.partition(".")[0].split("_")
        if mended := [pair for pair in pairs if pair not in parts]:
            notes.append(
                f"BIDS allows no dash in a label, so {file.path.name} was read as "
                f"{list_names(mended)}."
            )
    return notes


def _unreadable_bold(index: InputIndex, subject: str) -> list[str]:
    names = []
    for path in index.unreadable[subject]:
        is_image = path.parent.name == "func" and path.name.endswith(_IMAGES)
        if is_image and "bold" in path.name.replace("boldref", ""):
            names.append(path.name)
    return names


def _notes_on_unreadable(index: InputIndex, subject: str) -> list[str]:
    return [
        f"{name} was left out: that is no BIDS name of sub-{subject}. To use it, rename it, with "
        "only letters and digits in each label."
        for name in _unreadable_bold(index, subject)
    ]


def _nothing_found(index: InputIndex, subject: str, desc: str | None) -> NothingSelectedError:
    """Say what a participant has instead of the BOLD that was asked for."""
    files = index.files(index.root, subject)
    folder = index.root / f"sub-{subject}"
    if bold := [file for file in files if is_bold(file, desc)]:
        tasks = filter(None, (file.get("task") for file in bold))
        sessions = filter(None, (file.get("ses") for file in bold))
        return NothingSelectedError(
            f"{folder} has no run that matches the selection. It has tasks: {list_names(tasks)}; "
            f"sessions: {list_names(sessions)}; spaces: {list_names(map(Space.of, bold))}. "
            "Change --task-id, --session-label, --space or --bids-filter-file."
        )
    others = [file for file in files if file.get("desc") and is_bold(file, file.get("desc"))]
    if others:
        return NothingSelectedError(
            f"{folder} has no BOLD with desc-{desc or 'preproc'}, only with "
            f"{list_names(file.get('desc') for file in others)}. Name one with --bold-desc; "
            + _IF_DENOISED
        )
    return NothingSelectedError(f"{folder} has no {_what_is_lacking(index, subject, files)}")


def _what_is_lacking(index: InputIndex, subject: str, files: list[BidsFile]) -> str:
    """Tell the outputs of other pipelines from fMRIPrep's minimal level, and from raw data."""
    misnamed = _unreadable_bold(index, subject)
    if any(name.endswith("_bold_timeseries.dtseries.nii") for name in misnamed):
        return (
            "BOLD named as fMRIPrep's is. Its files are named as ABCD-BIDS's are, which bayesparc "
            "does not read. Convert them with XCP-D (--input-type dcan), and give its output with "
            "--bold-desc denoised --denoise-strategy none."
        )
    of_raw_data = {*ACQUISITION, "echo", "part"}
    plain = [file for file in files if is_bold(file, NO_DESC)]
    if processed := [file for file in plain if file.entities.keys() - of_raw_data]:
        return (
            f"BOLD with a desc, as fMRIPrep's has. To use {processed[0].path.name} and its like, "
            f"give --bold-desc {NO_DESC}; {_IF_DENOISED}"
        )
    if misnamed:
        return (
            f"BOLD that is named as BIDS asks. If {misnamed[0]} is a preprocessed run, rename it "
            f"and its like to end in _space-SPACE_desc-preproc_bold; {_IF_DENOISED}"
        )
    if any(file.suffix in ("boldref", "xfm") for file in files):
        return (
            f"preprocessed BOLD, only {list_names(file.suffix for file in files)} files. Run "
            "fMRIPrep again with --level full."
        )
    if plain:
        return (
            f"preprocessed BOLD. It looks like raw data.{better_folder(index.root)} If another "
            f"tool has processed {plain[0].path.name}, give --bold-desc {NO_DESC}."
        )
    return f"preprocessed BOLD.{better_folder(index.root)}"
