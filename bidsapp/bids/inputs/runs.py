"""The files of a run, and of a task's runs: what each is, and how they are paired."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bidsapp.bids.inputs.index import InputIndex
from bidsapp.bids.inputs.raw import place_in
from bidsapp.bids.names import BidsFile, applicable, nearest, without_echo
from bidsapp.bids.spaces import Space
from bidsapp.errors import DataError
from bidsapp.images.meshes import SURFACES

NIFTI = (".nii.gz", ".nii")
# The value of --bold-desc for volumes that have no `desc`.
NO_DESC = "none"
_OF_XCPD = ("denoised", "interpolated", "residual")
# The `desc` and suffix of a confounds table, from the newest fMRIPrep to the oldest.
_CONFOUNDS = (("confounds", "timeseries"), ("confounds", "regressors"), (None, "confounds"))


@dataclass(frozen=True)
class RunFiles:
    """The files of one run.

    Attributes
    ----------
    bold
        One file, or one for each hemisphere.
    sidecars, raw_sidecars
        Those of the derivatives and those of the raw dataset, each in order of authority.
    raw_image
        The run as it was acquired.
    event_tables
        By dataset, the tables of events that lie above the run. `find_events` picks one.
    motion, outliers
        XCP-D's tables.
    """

    bold: tuple[BidsFile, ...]
    mask: Path | None
    confounds: Path | None
    sidecars: tuple[Path, ...]
    raw_sidecars: tuple[Path, ...]
    raw_image: Path | None
    event_tables: Mapping[Path, list[BidsFile]]
    motion: Path | None = None
    outliers: Path | None = None

    @property
    def is_of_xcpd(self) -> bool:
        return _is_of_xcpd(self.bold[0])

    @property
    def is_denoised(self) -> bool:
        """Tell whether its name says that XCP-D, C-PAC, HALFpipe or another tool cleaned it."""
        first = self.bold[0]
        is_cleaned = (first.get("desc") or "").lower().startswith("clean")
        return self.is_of_xcpd or is_cleaned or bool(first.get("reg") or first.get("setting"))

    @property
    def xcpd_tables(self) -> list[Path]:
        return [path for path in (self.motion, self.outliers) if path]


@dataclass(frozen=True)
class TaskFiles:
    """One participant's runs of one task, in one space, with their anatomy in that space."""

    subject: str
    task: str | None
    space: Space
    runs: tuple[RunFiles, ...]
    meshes: tuple[Path, ...]
    notes: tuple[str, ...]
    anatomy: Path | None = None
    grey_matter: Path | None = None


def is_bold(file: BidsFile, desc: str | None = None) -> bool:
    """Tell whether a file is a time series with this --bold-desc, by default fMRIPrep's own."""
    if file.path.parent.name != "func" or file.get("part") not in (None, "mag"):
        return False
    desc = desc or "preproc"
    if file.extension in NIFTI:
        return file.suffix == "bold" and (file.get("desc") or NO_DESC) == desc
    is_gifti = file.extension == ".func.gii" and file.get("hemi") is not None
    if not (is_gifti or file.extension == ".dtseries.nii") or file.suffix not in ("bold", ""):
        return False
    # fMRIPrep gives its surfaces no desc.
    return file.get("desc") == desc or (file.get("desc") is None and desc in ("preproc", NO_DESC))


def pair_files(
    index: InputIndex, subject: str, runs: Sequence[Sequence[BidsFile]], notes: Sequence[str] = ()
) -> TaskFiles:
    """Find the companions of a participant's runs of one task.

    Parameters
    ----------
    index
        Where to look.
    subject
        The participant's label.
    runs
        For each run, its BOLD files in one space: any hemispheres, echoes and compressions.
    notes
        What is to be said of how they were chosen.
    """
    files = index.files(index.root, subject)
    paired = tuple(_run_files(index, subject, _one_per_hemisphere(run), files) for run in runs)
    first = paired[0].bold[0]
    space = Space.of(first)
    t1w = [file for file in files if _is_named(file, "preproc", None, "T1w")]
    grey_matter = [file for file in files if _is_named(file, None, "GM", "probseg")]
    return TaskFiles(
        subject=subject,
        task=first.get("task"),
        space=space,
        runs=paired,
        meshes=_meshes(files, space),
        notes=tuple(notes),
        anatomy=_aligned_image(t1w, space, first.get("ses")),
        grey_matter=_aligned_image(grey_matter, space, first.get("ses")),
    )


def _is_of_xcpd(file: BidsFile) -> bool:
    return (file.get("desc") or "").startswith(_OF_XCPD)


def _is_named(file: BidsFile, desc: str | None, label: str | None, suffix: str) -> bool:
    return (file.get("desc"), file.get("label"), file.suffix) == (desc, label, suffix)


def _one_per_hemisphere(files: Sequence[BidsFile]) -> tuple[BidsFile, ...]:
    """Prefer the combination of a run's echoes, and `.nii.gz` to `.nii`."""
    combined = [file for file in files if not file.get("echo")]
    files = combined or files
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
    """Return the candidate that belongs to this very run, whichever echo it names."""
    same_run = [file for file in candidates if file.acquisition == bold.acquisition]
    file = nearest(bold, same_run) or nearest(bold, map(without_echo, same_run))
    if file is None:
        return None
    return file.path


def _table(bold: BidsFile, files: list[BidsFile], desc: str | None, suffix: str) -> Path | None:
    tables = [file for file in files if file.extension == ".tsv"]
    return _companion(bold, (file for file in tables if _is_named(file, desc, None, suffix)))


def _confounds(bold: BidsFile, files: list[BidsFile]) -> Path | None:
    for desc, suffix in _CONFOUNDS:
        if path := _table(bold, files, desc, suffix):
            return path
    return None


def _xcpd_table(bold: BidsFile, files: list[BidsFile], suffix: str) -> Path | None:
    """Some releases of XCP-D give these tables a `desc`, such as `filtered`."""
    if not _is_of_xcpd(bold):
        return None
    tables = [file for file in files if (file.suffix, file.extension) == (suffix, ".tsv")]
    return _companion(bold, tables)


def _mask(bold: BidsFile, files: list[BidsFile]) -> Path | None:
    masks = [file for file in files if _is_named(file, "brain", None, "mask")]
    masks = [file for file in masks if Space.of(file) == Space.of(bold)]
    for extension in NIFTI:
        if path := _companion(bold, (file for file in masks if file.extension == extension)):
            return path
    return None


def _sidecars(bold: BidsFile, files: list[BidsFile]) -> tuple[Path, ...]:
    """Return those that the file inherits, the nearest first, and then the run's others."""
    sidecars = [file for file in files if file.suffix == "bold" and file.extension.endswith("json")]
    # A job's folder may also hold a copy of the raw data.
    above = [file for file in sidecars if bold.path.is_relative_to(file.path.parent)]
    own = [file for file in applicable(bold, above) if file.get("desc") in (None, bold.get("desc"))]
    others = [file for file in above if file.acquisition == bold.acquisition and file not in own]
    return tuple(file.path for file in [*reversed(own), *others])


def _files_above(index: InputIndex, subject: str, bold: BidsFile, dataset: Path) -> list[BidsFile]:
    """Return the files of a dataset that lie in the run's folder there, or in one above it."""
    folder = dataset / place_in(dataset, bold, index.root)
    files = index.files(dataset, subject)
    return [file for file in files if folder.is_relative_to(file.path.parent)]


def _raw_files(bold: BidsFile, above: list[BidsFile], *extensions: str) -> list[Path]:
    """Return the raw run's sidecars or images, the nearest first."""
    files = [file for file in above if file.suffix == "bold" and file.extension in extensions]
    fitting = applicable(bold, map(without_echo, files))
    return [file.path for file in reversed(fitting) if file.path.is_file()]


def _run_files(
    index: InputIndex, subject: str, bold: tuple[BidsFile, ...], files: list[BidsFile]
) -> RunFiles:
    first = bold[0]
    above = {}
    for dataset in index.datasets:
        above[dataset] = _files_above(index, subject, first, dataset)
    event_tables = {}
    for dataset, candidates in above.items():
        event_tables[dataset] = [file for file in candidates if file.suffix == "events"]
    in_raw = above[index.raw] if index.raw else []
    return RunFiles(
        bold=bold,
        mask=_mask(first, files),
        confounds=_confounds(first, files),
        sidecars=_sidecars(first, files),
        raw_sidecars=tuple(_raw_files(first, in_raw, ".json")),
        raw_image=next(iter(_raw_files(first, in_raw, *NIFTI)), None),
        event_tables=event_tables,
        motion=_xcpd_table(first, files, "motion"),
        outliers=_xcpd_table(first, files, "outliers"),
    )


def _meshes(files: list[BidsFile], space: Space) -> tuple[Path, ...]:
    """Return the participant's surfaces in a space, the most useful kind first."""
    names: tuple[str | None, ...] = (space.name,)
    if space.name == "fsnative":
        names = (None, "fsnative")
    surfaces = []
    for file in files:
        # A registration sphere names a template, yet has the participant's own vertices.
        is_registration = file.suffix == "sphere" and file.get("desc")
        is_surface = file.extension == ".surf.gii" and file.suffix in SURFACES
        if is_surface and file.get("space") in names and not is_registration:
            surfaces.append(file)
    surfaces.sort(key=lambda file: SURFACES.index(file.suffix))
    return tuple(file.path for file in surfaces)


def _aligned_image(candidates: list[BidsFile], space: Space, session: str | None) -> Path | None:
    """Pick the anatomical image in a volume space, if possible of this session and resolution."""
    if space.kind != "volume" or space.name is None:
        return None
    names: tuple[str | None, ...] = (space.name,)
    if space.name in ("T1w", "anat"):
        names = (None, "T1w")
    ranked = []
    for file in candidates:
        theirs = Space.of(file)
        if file.extension in NIFTI and theirs.name in names and theirs.cohort == space.cohort:
            is_other_session = file.get("ses") not in (None, session)
            ranked.append((is_other_session, theirs.res != space.res, file.path))
    if not ranked:
        return None
    return min(ranked)[-1]
