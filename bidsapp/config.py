"""Everything that the command line decides, as one frozen value."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

DENOISE_STRATEGIES = (
    "motion", "none", "highpass", "simple", "scrubbing", "compcor", "ica_aroma", "36p"
)  # fmt: skip
# The highest framewise displacement, in mm, that scrubbing keeps; as in nilearn.
SCRUB_FD = 0.5
# The highest standardised DVARS that scrubbing keeps; as in nilearn.
SCRUB_DVARS = 1.5
# The fewest volumes in a row that scrubbing keeps; as in nilearn.
SHORTEST_STRETCH = 5
RESPONSE_MODELS = (
    "spm",
    "spm+derivative",
    "spm+derivative+dispersion",
    "glover",
    "glover+derivative",
    "glover+derivative+dispersion",
)
# Rounding must not put a scan of exactly --min-time under it.
_TOLERANCE_SECONDS = 1e-6


@dataclass(frozen=True)
class Selection:
    """Which data are used.

    Attributes
    ----------
    participants, sessions, tasks
        Labels without their prefix, such as `01` for `sub-01`. Empty means all.
    space
        The value of --space, such as `MNI152NLin6Asym:res-2`.
    filter_file
        --bids-filter-file: JSON that narrows the runs.
    desc
        --bold-desc: the `desc` of the BOLD files, or None for `preproc`.
    min_time
        Participants with fewer seconds of data after censoring are skipped.
    """

    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    tasks: tuple[str, ...] = ()
    space: str | None = None
    filter_file: Path | None = None
    desc: str | None = None
    min_time: float | None = None

    def is_too_short(self, seconds: float) -> bool:
        """Tell whether `min_time` rules out a participant who has these `seconds` of data."""
        return seconds + _TOLERANCE_SECONDS < (self.min_time or 0)


@dataclass(frozen=True)
class Cleaning:
    """How each run is cleaned.

    Attributes
    ----------
    strategy
        One of `DENOISE_STRATEGIES`.
    confounds
        Further columns of the confounds table to remove; `*` is a wildcard.
    dummy_scans
        The number of leading volumes to drop, or None for those that fMRIPrep marked.
    fd_thresh
        Volumes with a higher framewise displacement, in mm, are censored.
    smoothing_fwhm
        In mm, or None not to smooth.
    keep_outliers
        Whether to keep gross outlier volumes, such as noise scans.
    global_signal
        Whether to remove the global signal too.
    band_pass
        The lowest and the highest frequency to keep, in Hz. The highest is None for no limit.
    max_time
        The most seconds of each participant's data to use, after censoring.
    """

    strategy: str = "motion"
    confounds: tuple[str, ...] = ()
    dummy_scans: int | None = None
    fd_thresh: float | None = None
    smoothing_fwhm: float | None = None
    keep_outliers: bool = False
    global_signal: bool = False
    band_pass: tuple[float, float | None] | None = None
    max_time: float | None = None


@dataclass(frozen=True)
class ModelConfig:
    """The arguments of `parcellate`.

    Attributes
    ----------
    method
        None where the user named none; `name` has the method that is then used.
    n_parcels, n_sweeps, n_chains
        None leaves the number to the method.
    seed
        --random-seed.
    options
        The method's own, from --option, --min-parcel-size and --fixed-atlas.
    parcel_size
        The typical width of a parcel in mm, in place of `n_parcels`.
    """

    method: str | None = None
    n_parcels: int | None = None
    n_sweeps: int | None = None
    n_chains: int | None = None
    seed: int = 0
    options: Mapping[str, Any] = field(default_factory=dict)
    parcel_size: float | None = None

    @property
    def name(self) -> str:
        """Return the method that was named, or else the default one."""
        return self.method or "caesar"

    @property
    def adapts(self) -> bool:
        """Tell whether an --atlas is to be fitted to each participant, and not applied as it is."""
        return bool(self.options.get("adapt", True))

    @property
    def label(self) -> str:
        """Return the `seg` entity, such as `caesar`, `gmmgp200` or `ward12p5mm`."""
        method = self.name.replace("-", "")
        if self.parcel_size:
            width = f"{self.parcel_size:g}".replace(".", "p")
            return f"{method}{width}mm"
        if self.n_parcels:
            return f"{method}{self.n_parcels}"
        return method


@dataclass(frozen=True)
class GlmConfig:
    """The GLM, and how its tests are thresholded.

    Attributes
    ----------
    contrasts
        Expressions such as `a - b`. Empty means one for each condition.
    seed_regions
        The centre, in mm, of each seed for a connectivity map.
    smoothing_fwhm
        That of the smoothed arm, in mm.
    posterior_arm
        Whether to fit the posterior time courses too.
    skip
        --no-glm: do not look for events.
    condition_column
        The column of the events that names the conditions, or None for `trial_type`.
    modulators
        Each is `COLUMN` or `CONDITION:COLUMN`, and adds a regressor scaled by that column.
    response
        --hrf-model: one of `RESPONSE_MODELS`.
    start_time
        The time of the first volume in seconds, or None to take it from the sidecars.
    alpha
        The error rate of thresholds.
    two_sided
        Whether negative effects are tested too.
    correction
        `fwe` holds the family-wise error at `alpha`, and `fdr` the false discovery rate.
    """

    contrasts: tuple[str, ...] = ()
    seed_regions: tuple[tuple[float, float, float], ...] = ()
    smoothing_fwhm: float = 6.0
    posterior_arm: bool = False
    skip: bool = False
    condition_column: str | None = None
    modulators: tuple[str, ...] = ()
    response: str = "spm"
    start_time: float | None = None
    alpha: float = 0.05
    two_sided: bool = False
    correction: str = "fwe"


@dataclass(frozen=True)
class Comparisons:
    """What is compared between people.

    Attributes
    ----------
    columns
        The words of --compare: each is `COLUMN` or `A:B`, after any `NAME=`.
    covariates
        Columns, or interactions `A:B`, to adjust for.
    participants_file
        The table of people, or None for `participants.tsv`.
    family
        The column in which relatives share a value.
    categorical
        Columns whose numbers are codes for groups.
    references
        Groups that the others are compared with. Empty means all pairs.
    exclude
        Columns that mark whom to leave out.
    connectome
        `atlas` compares edges within the atlas's boundaries, and `individual` within each
        participant's own.
    """

    columns: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    participants_file: Path | None = None
    family: str | None = None
    categorical: tuple[str, ...] = ()
    references: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    connectome: str = "atlas"

    @property
    def is_paired(self) -> bool:
        """Tell whether sessions are compared within people."""
        return any(map(has_session, self.columns))


def is_session(column: str) -> bool:
    """Tell whether the name of a `column` stands for the session."""
    return column.lower() in ("session", "ses", "session_id")


def has_session(compared: str) -> bool:
    """Tell whether a word of --compare tests the session, alone or in an interaction."""
    _, _, without_name = compared.rpartition("=")
    return any(is_session(term.strip()) for term in without_name.split(":"))


@dataclass(frozen=True)
class Config:
    """One command.

    Attributes
    ----------
    input_dir, output_dir
        The folder of the preprocessed data, and that for the results.
    level
        `participant` or `group`.
    selection, cleaning, model, glm, comparisons
        The flags of each topic.
    raw_dir
        The BIDS dataset with the events.
    mask, grey_matter
        --mask gives either a file, or with `gm` each participant's own grey matter.
    mesh
        A `.surf.gii` for surface data.
    stats_model
        --model: a BIDS Stats Model.
    atlas, name_by
        The atlas to adapt, and the one that names parcels and clusters: a file or a name.
    atlas_name
        What the atlas is called in the results.
    group_method
        `consensus`, `hierarchical`, `joint` or `networks`.
    split_half
        Whether each half is fitted again, for the evaluation and the reliability.
    only_essential
        --outputs essential: leave out the diagnostics and most maps.
    n_procs
        The number of threads, or 0 for all available cores.
    mem_mb
        Jobs that need more memory than this, in MB, are refused.
    work_dir
        Where checkpoints go, or None for a hidden folder in `output_dir`.
    overwrite
        Whether existing results of the same name are replaced.
    dry_run
        Whether only to check the inputs and print the plan.
    dask_scheduler
        The address or scheduler file of a Dask cluster.
    warnings
        Messages about flags that were given but have no effect.
    """

    input_dir: Path
    output_dir: Path
    level: str
    selection: Selection = Selection()
    cleaning: Cleaning = Cleaning()
    model: ModelConfig = ModelConfig()
    glm: GlmConfig = GlmConfig()
    comparisons: Comparisons = Comparisons()
    raw_dir: Path | None = None
    mask: Path | None = None
    grey_matter: bool = False
    mesh: Path | None = None
    stats_model: Path | None = None
    atlas: Path | str | None = None
    name_by: Path | str | None = None
    atlas_name: str | None = None
    group_method: str = "consensus"
    split_half: bool = True
    only_essential: bool = False
    n_procs: int = 1
    mem_mb: int | None = None
    work_dir: Path | None = None
    overwrite: bool = False
    dry_run: bool = False
    dask_scheduler: str | None = None
    warnings: tuple[str, ...] = ()
