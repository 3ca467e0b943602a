"""Finding a participant's preprocessed runs, and the files that belong to each."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import filterfalse, islice
from pathlib import Path

from bidsapp.bids.inputs.filters import Filters
from bidsapp.bids.names import VERSIONS, BidsFile, applicable, nearest, without_echo
from bidsapp.bids.spaces import Space
from bidsapp.errors import DataError, MissingInputError, NothingSelectedError, some
from bidsapp.images.meshes import SURFACES

_NIFTI = (".nii.gz", ".nii")
_DENOISED = ("denoised", "interpolated", "residual")
# How far below a folder to look for fMRIPrep's output, and the folders that never hold it.
_DEEPEST = 4
_NO_OUTPUT = re.compile(
    "(anat|func|fmap|dwi|figures|logs?|sourcedata|freesurfer|code|work|ses-.*)$"
)
_NOT_INDEXED = re.compile(r"\..*|figures|log|fmap|dwi|derivatives")
# Newest naming first.
_CONFOUNDS = (("confounds", "timeseries"), ("confounds", "regressors"), (None, "bold_confounds"))


@dataclass(frozen=True)
class RunFiles:
    """`bold` has one file, or one per hemisphere. `sidecars` are in order of authority.

    `motion` and `outliers` are XCP-D's tables.
    """

    bold: tuple[BidsFile, ...]
    mask: Path | None
    confounds: Path | None
    sidecars: tuple[Path, ...]
    motion: Path | None = None
    outliers: Path | None = None

    @property
    def is_denoised(self) -> bool:
        return _is_denoised(self.bold[0])

    @property
    def xcpd_tables(self) -> list[Path]:
        return list(filter(None, (self.motion, self.outliers)))


@dataclass(frozen=True)
class TaskFiles:
    """One participant's runs of one task, in one space."""

    subject: str
    task: str | None
    space: Space
    runs: tuple[RunFiles, ...]
    meshes: tuple[Path, ...]
    notes: tuple[str, ...]
    anatomy: Path | None = None
    grey_matter: Path | None = None


def files_in(folder: Path) -> list[BidsFile]:
    """Parse the names in one folder, without opening or following anything."""
    if not folder.is_dir():
        return []
    return list(filter(None, map(BidsFile.parse, sorted(folder.iterdir()))))


def subjects_in(root: Path) -> list[str]:
    names = (re.fullmatch(r"sub-([a-zA-Z0-9+]+)", path.name) for path in root.iterdir())
    return sorted(name[1] for name in names if name and (root / name[0]).is_dir())


def select_subjects(root: Path, wanted: Sequence[str]) -> list[str]:
    """Return the wanted participants, or all. Only those wanted are looked at."""
    if not root.is_dir():
        raise MissingInputError(
            f"{root} is not a folder. Give fMRIPrep's output folder; in a container, mount it."
        )
    missing = [label for label in wanted if not (root / f"sub-{label}").is_dir()]
    if wanted and not missing:
        return list(dict.fromkeys(wanted))
    present = subjects_in(root)
    what = "preprocessed BOLD" if present else "sub-* folders"
    if not present or (missing and not _has_preprocessed(root)):
        raise NothingSelectedError(f"{root} has no {what}.{_better_folder(root)}")
    if missing:
        raise NothingSelectedError(
            f"{root} has no participant {some(missing)}. Give --participant-label one of "
            f"{some(present)}."
        )
    return present


def _has_preprocessed(folder: Path) -> bool:
    runs = (path for level in ("", "ses-*/") for path in folder.glob(f"sub-*/{level}func/sub-*"))
    return any(file and _is_bold(file, file.get("desc")) for file in map(BidsFile.parse, runs))


def _better_folder(root: Path) -> str:
    """Suggest only folders that would work: above this one, or a few levels down."""
    found, level = [one for one in root.parents[:3] if _has_preprocessed(one)], [root]
    for _ in range(_DEEPEST):
        if not found:
            below = (path for folder in level for path in sorted(folder.glob("[!.]*/")))
            level = list(islice((one for one in below if not _NO_OUTPUT.match(one.name)), 2000))
            found = list(filter(_has_preprocessed, level))
    found = [
        one for one in found if "fmriprep" in str(one).removeprefix(str(root)).lower()
    ] or found
    if found:
        each = " Give them one at a time, with one output folder." * (len(found) > 1)
        return f" Did you mean {some(found, 4)}?{each}"
    if archive := next(root.glob("sub-*.zip"), None):
        return f" Unpack {archive.name} and any others, and give the folder that they hold."
    return " Give the folder that fMRIPrep wrote, which holds sub-* folders with preprocessed BOLD."


def _index(root: Path, subject: str) -> list[BidsFile]:
    """List a participant's files by name, without opening them or resolving their links."""
    folder, paths = root / f"sub-{subject}", []
    if not folder.is_dir():
        raise MissingInputError(f"{folder} is not there: give the folder that fMRIPrep wrote.")
    for parent, folders, names in os.walk(folder, followlinks=True):
        is_deepest = len(Path(parent).relative_to(folder).parts) > _DEEPEST
        folders[:] = [] if is_deepest else list(filterfalse(_NOT_INDEXED.fullmatch, folders))
        paths += [Path(parent, name) for name in names if not name.startswith(".")]
    files = filter(None, map(BidsFile.parse, sorted(paths)))
    return [file for file in files if file.get("sub") == subject]


def _is_bold(file: BidsFile, desc: str | None = None) -> bool:
    if file.path.parent.name != "func" or file.get("part") not in (None, "mag"):
        return False
    if file.extension in _NIFTI:
        return (file.get("desc"), file.suffix) == (desc or "preproc", "bold")
    surface = file.extension == ".dtseries.nii" or (
        file.extension == ".func.gii" and file.get("hemi")
    )
    return (
        bool(surface)
        and file.suffix in ("bold", "")
        and file.get("desc") in ((desc,) if desc and desc != "preproc" else (None, "preproc"))
    )


def _is_denoised(file: BidsFile) -> bool:
    return (file.get("desc") or "").startswith(_DENOISED)


def _one_version(files: list[BidsFile]) -> tuple[BidsFile, ...]:
    """Pick, among the files of one run in one space, one per hemisphere."""
    files = [file for file in files if not file.get("echo")] or files
    if len({file.get("echo") for file in files}) > 1:
        raise DataError(
            f"{files[0].path} is one of several echoes, and their combination is not in this "
            'space. Choose another --space, or one echo with --bids-filter-file {"bold": '
            '{"echo": 2}}.'
        )
    chosen: dict[str, BidsFile] = {}
    for file in sorted(files, key=lambda file: (file.extension != ".nii.gz", file.path)):
        first = chosen.setdefault(file.get("hemi") or "", file)
        if first is not file and first.extension == file.extension:
            raise DataError(f"{first.path} and {file.path} are the same run: remove one.")
    return tuple(chosen[hemi] for hemi in sorted(chosen))


def _companion(bold: BidsFile, candidates: Iterable[BidsFile]) -> Path | None:
    same_run = [file for file in candidates if file.acquisition == bold.acquisition]
    file = nearest(bold, same_run) or nearest(bold, map(without_echo, same_run))
    return file.path if file else None


def _run_files(bold: tuple[BidsFile, ...], files: list[BidsFile]) -> RunFiles:
    first = bold[0]
    tables = [file for file in files if file.extension == ".tsv"]
    confounds = (
        _companion(first, (file for file in tables if (file.get("desc"), file.suffix) == naming))
        for naming in _CONFOUNDS
    )
    masks = [
        file
        for file in files
        if (file.get("desc"), file.suffix) == ("brain", "mask")
        and Space.of(file) == Space.of(first)
    ]
    mask = (_companion(first, (file for file in masks if file.extension == end)) for end in _NIFTI)
    sidecars = [
        file
        for file in files
        if file.extension.endswith(".json") and file.suffix == "bold"
        # A job's folder may also hold a copy of the raw data.
        and first.path.is_relative_to(file.path.parent)
    ]  # fmt: skip
    own = [f for f in applicable(first, sidecars) if f.get("desc") in (None, first.get("desc"))]
    others = [
        file for file in sidecars if file.acquisition == first.acquisition and file not in own
    ]
    return RunFiles(
        bold,
        next(filter(None, mask), None),
        next(filter(None, confounds), None),
        tuple(file.path for file in own[::-1] + others),
        *(
            _companion(first, (file for file in tables if file.suffix == suffix))
            for suffix in ("motion", "outliers")
            if _is_denoised(first)
        ),
    )


def _meshes(files: list[BidsFile], space: Space) -> tuple[Path, ...]:
    # A registration sphere names a template, yet has the participant's own vertices.
    wanted = (None, "fsnative") if space.name == "fsnative" else (space.name,)
    surfaces = [
        file
        for file in files
        if file.extension == ".surf.gii"
        and file.suffix in SURFACES
        and file.get("space") in wanted
        and (file.suffix != "sphere" or not file.get("desc"))
    ]
    return tuple(file.path for file in sorted(surfaces, key=lambda f: SURFACES.index(f.suffix)))


def _anatomical(
    files: list[BidsFile], space: Space, kind: tuple[str | None, ...], session: str | None
) -> Path | None:
    """Find the image of a (desc, label, suffix) that is aligned with a volume space."""
    if space.kind != "volume" or space.name is None:
        return None
    names = (None, "T1w") if space.name in ("T1w", "anat") else (space.name,)
    fitting = [
        file
        for file in files
        if (file.get("desc"), file.get("label"), file.suffix) == kind
        and file.extension in _NIFTI
        and Space.of(file).name in names
        and Space.of(file).cohort == space.cohort
    ]
    best = min(
        fitting,
        key=lambda f: (f.get("ses") not in (None, session), Space.of(f).res != space.res),
        default=None,
    )
    return best.path if best else None


def _one_reconstruction(runs: dict[tuple, list[BidsFile]], notes: list[str]) -> list[tuple]:
    """Keep one version of each acquisition: two would count as independent runs."""
    kept: dict[tuple, tuple] = {}
    for run in sorted(runs, key=lambda run: [pair for pair in run if pair[0] in VERSIONS]):
        first = kept.setdefault(tuple(pair for pair in run if pair[0] not in VERSIONS), run)
        if first != run:
            notes.append(
                f"{runs[run][0].path.name} was left out: it is another reconstruction of "
                f"{runs[first][0].path.name}. Choose one with --bids-filter-file."
            )
    return sorted(kept.values(), key=_chronological)


def _is_abcd(file: BidsFile) -> bool:
    return file.suffix == "bold_timeseries" or bool(file.get("space") and not file.get("desc"))


def _nothing_found(
    root: Path, subject: str, files: list[BidsFile], desc: str | None
) -> NothingSelectedError:
    start = f"{root / f'sub-{subject}'} has no"
    bold = [file for file in files if _is_bold(file, desc)]
    if bold:
        return NothingSelectedError(
            f"{start} run that matches the selection. It has tasks: "
            f"{some(filter(None, (f.get('task') for f in bold)))}; sessions: "
            f"{some(filter(None, (f.get('ses') for f in bold)))}; spaces: "
            f"{some(map(Space.of, bold))}. Change --task-id, --session-label, --space or "
            "--bids-filter-file."
        )
    if others := {
        file.get("desc") for file in files if file.get("desc") and _is_bold(file, file.get("desc"))
    }:
        return NothingSelectedError(
            f"{start} BOLD with desc-{desc or 'preproc'}, only with {some(others)}. Name one with "
            "--bold-desc; if it is already denoised, add --denoise-strategy none."
        )
    if any(file.suffix in ("boldref", "xfm") for file in files):
        return NothingSelectedError(
            f"{start} preprocessed BOLD, only {some(file.suffix for file in files)} files. "
            "Run fMRIPrep again with --level full."
        )
    if any(file.suffix.startswith("bold") and _is_abcd(file) for file in files):
        return NothingSelectedError(
            f"{start} BOLD named as fMRIPrep's is. Its files are named as ABCD-BIDS's are, which "
            "bayesparc does not read. Convert them with XCP-D (--input-type dcan), and give its "
            "output with --bold-desc denoised --denoise-strategy none."
        )
    raw = " It looks like raw data." if any(file.suffix == "bold" for file in files) else ""
    return NothingSelectedError(f"{start} preprocessed BOLD.{raw}{_better_folder(root)}")


def find_tasks(
    root: Path,
    subject: str,
    filters: Filters,
    space: str | None,
    desc: str | None = None,
    suitability: Callable[[Space], int] = lambda _: 0,
) -> list[TaskFiles]:
    """Group a participant's selected runs by task, each in the best space for most of them."""
    files = _index(root, subject)
    grouped: dict = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    desc = desc or filters.only("desc")
    for file in (file for file in files if _is_bold(file, desc)):
        if filters.accept(file) and (space is None or Space.of(file).matches(space)):
            grouped[file.entities.get("task")][Space.of(file)][file.acquisition].append(file)
    if not grouped:
        raise _nothing_found(root, subject, files, desc)
    files += [file for file in files_in(root) if file.extension == ".json"]

    tasks = []
    for task, spaces in sorted(grouped.items(), key=lambda item: item[0] or ""):
        chosen = min(spaces, key=lambda one: (-suitability(one), -len(spaces[one]), one.rank()))
        runs = spaces[chosen]
        notes = [
            f"{versions[0].path.name} was left out: that run is not in space {chosen}."
            for run, versions in {
                k: v for other in spaces.values() for k, v in other.items()
            }.items()
            if run not in runs
        ]
        ordered = _one_reconstruction(runs, notes)
        paired = tuple(_run_files(_one_version(runs[run]), files) for run in ordered)
        images = (
            _anatomical(files, chosen, kind, paired[0].bold[0].get("ses"))
            for kind in (("preproc", None, "T1w"), (None, "GM", "probseg"))
        )
        tasks.append(
            TaskFiles(subject, task, chosen, paired, _meshes(files, chosen), tuple(notes), *images)
        )
    return tasks


def _chronological(run: tuple[tuple[str, str], ...]) -> list[str]:
    entities = dict(run)
    return [entities.get("ses", "").zfill(20), entities.get("run", "").zfill(20), str(run)]
