"""Everything that the command line decides, as one frozen value."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

DENOISE_STRATEGIES = (
    "motion", "none", "highpass", "simple", "scrubbing", "compcor", "ica_aroma", "36p"
)  # fmt: skip
# nilearn's scrubbing: limits on FD (mm) and standardised DVARS, and the shortest stretch kept.
SCRUB_FD, SCRUB_DVARS, SHORTEST_STRETCH = 0.5, 1.5, 5
RESPONSE_MODELS = tuple(
    model + derivatives
    for model in ("spm", "glover")
    for derivatives in ("", "+derivative", "+derivative+dispersion")
)


@dataclass(frozen=True)
class Selection:
    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    tasks: tuple[str, ...] = ()
    space: str | None = None
    filter_file: Path | None = None
    desc: str | None = None
    min_time: float | None = None


@dataclass(frozen=True)
class Cleaning:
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
    """The arguments of `parcellate`. `method` is None where the user named none."""

    method: str | None = None
    n_parcels: int | None = None
    n_sweeps: int | None = None
    n_chains: int | None = None
    seed: int = 0
    options: Mapping[str, Any] = field(default_factory=dict)
    parcel_size: float | None = None

    @property
    def name(self) -> str:
        return self.method or "caesar"

    @property
    def adapts(self) -> bool:
        """Tell whether an --atlas is to be fitted to each participant, and not applied as it is."""
        return bool(self.options.get("adapt", True))

    @property
    def label(self) -> str:
        """Return the `seg` entity, such as `caesar`, `gmmgp200` or `ward12p5mm`."""
        size = f"{self.parcel_size:g}mm".replace(".", "p") if self.parcel_size else ""
        return self.name.replace("-", "") + (size or str(self.n_parcels or ""))


@dataclass(frozen=True)
class GlmConfig:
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
    """`columns` are the words of --compare: each is `COLUMN` or `A:B`, after any `NAME=`."""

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
        return any(map(has_session, self.columns))


def is_session(column: str) -> bool:
    return column.lower() in ("session", "ses", "session_id")


def has_session(compared: str) -> bool:
    """Tell whether a word of --compare tests the session, alone or in an interaction."""
    return any(is_session(term.strip()) for term in compared.rpartition("=")[2].split(":"))


@dataclass(frozen=True)
class Config:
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
