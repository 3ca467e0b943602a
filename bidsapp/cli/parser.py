"""The command's arguments."""

import argparse
from collections.abc import Iterable

from bidsapp import __version__
from bidsapp.cli import values
from bidsapp.config import DENOISE_STRATEGIES, RESPONSE_MODELS, GlmConfig
from bidsapp.models.registry import METHODS

_EXIT_CODES = (
    "Exit codes: 2 usage, 18 nothing selected, 65 bad data, 66 missing input, 73 cannot write."
)
# Wrappers pass these to every BIDS App. This one does not validate, track or clean up.
_IGNORED_SWITCHES = (
    "skip-bids-validator",
    "skip-bids-validation",
    "notrack",
    "no-tracking",
    "stop-on-first-crash",
    "low-mem",
    "clean-workdir",
    "resource-monitor",
)


def _add_selection(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("selecting data").add_argument
    for flags, prefix, noun in (
        (("--participant-label", "--participant_label"), "sub", "participants"),
        (("--session-label", "--session_label"), "ses", "sessions"),
        (("-t", "--task-id"), "task", "tasks"),
    ):
        add(
            *flags,
            nargs="+",
            action="extend",
            default=[],
            type=values.label(prefix),
            metavar="LABEL",
            help=f"{noun} to process, with or without '{prefix}-' (default: all)",
        )
    add(
        "--space",
        help="space to work in, such as MNI152NLin6Asym:res-2, fsLR or native "
        "(default: a template volume, else CIFTI, else a surface)",
    )
    add(
        "--bids-filter-file",
        type=values.path,
        metavar="FILE",
        help='JSON that narrows the runs, such as {"bold": {"run": [1, 2]}}',
    )
    add(
        "--mask",
        type=values.mask,
        metavar="FILE|gm",
        help="a region, resampled to the data; or gm for each participant's own grey matter",
    )
    add(
        "--bold-desc",
        type=values.label("desc"),
        metavar="LABEL",
        help="read BOLD with this desc, such as denoised, or none (default: preproc)",
    )
    add(
        "--min-time",
        type=values.duration,
        metavar="SECONDS",
        help="skip participants with less data than this after censoring",
    )
    add(
        "--mesh",
        type=values.path,
        metavar="FILE",
        help=".surf.gii for surface data; the other hemisphere is found beside it",
    )


def _add_cleaning(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("cleaning").add_argument
    add(
        "--denoise-strategy",
        choices=DENOISE_STRATEGIES,
        default="motion",
        help="confounds to remove (default: six motion columns and a 128 s high-pass filter)",
    )
    add(
        "--confounds",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="further confound columns; * is a wildcard",
    )
    add("--global-signal", action="store_true", help="remove the global signal too")
    add(
        "--band-pass",
        nargs=2,
        type=values.frequency,
        metavar=("LOW", "HIGH"),
        help="keep only these frequencies in Hz, such as 0.01 0.08; HIGH may be inf",
    )
    add(
        "--max-time",
        type=values.duration,
        metavar="SECONDS",
        help="use only this much of each participant's data, after censoring",
    )
    add(
        "--dummy-scans",
        type=values.dummy_scans,
        metavar="N",
        help="leading volumes to drop (default, or auto: those that fMRIPrep marked)",
    )
    add(
        "--fd-thresh",
        type=values.millimetres,
        metavar="MM",
        help="censor volumes with a higher framewise displacement",
    )
    add(
        "--smoothing-fwhm",
        type=values.millimetres,
        metavar="MM",
        help="smooth the data first (default: no)",
    )
    add(
        "--keep-outliers",
        action="store_true",
        help="keep gross outlier volumes, such as noise scans",
    )


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--method",
        choices=list(METHODS),
        metavar="METHOD",
        help=f"{', '.join(METHODS)} (default: caesar)",
    )
    add(
        "--n-parcels",
        type=values.whole(1, 10**6),
        metavar="K",
        help="number of parcels (default: inferred)",
    )
    add(
        "--parcel-size",
        type=values.width,
        metavar="MM",
        help="typical width of a parcel, in place of --n-parcels",
    )
    add(
        "--min-parcel-size",
        type=values.whole(1, 10**8),
        metavar="N",
        help="fewest voxels or vertices in a parcel",
    )
    add("--n-sweeps", type=values.whole(1, 10**6), metavar="N", help="sweeps of each chain")
    add("--n-chains", type=values.whole(1, 10**4), metavar="N", help="number of chains")
    add(
        "--option",
        action="append",
        default=[],
        type=values.option,
        metavar="NAME=VALUE",
        help="one of the method's own options; repeatable",
    )
    add(
        "--random-seed",
        type=values.whole(0, 2**32),
        default=0,
        metavar="N",
        help="seed (default: 0)",
    )
    add(
        "--no-split-half",
        action="store_true",
        help="skip the evaluation and reliability, which refit each half",
    )


def _add_atlases(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("atlases").add_argument
    add(
        "--group-method",
        choices=("consensus", "hierarchical", "joint", "networks"),
        default="consensus",
        help=(
            "combine the participants' results (default), learn a probabilistic atlas from there, "
            "fit one parcellation to all their data, or learn scattered networks"
        ),
    )
    add(
        "--atlas-name",
        type=values.label("atlas"),
        metavar="LABEL",
        help="name of the atlas (default: the group method, or the name of the --atlas file)",
    )
    add(
        "--atlas",
        type=values.atlas,
        metavar="ATLAS",
        help="adapt an atlas to each participant: a file, Yeo7, Yeo17, Schaefer100 to "
        "Schaefer1000, or the name of one that the group level made",
    )
    add(
        "--name-by",
        type=values.atlas,
        metavar="ATLAS",
        help="name parcels and clusters by their overlap with an atlas",
    )
    add("--fixed-atlas", action="store_true", help="apply the --atlas unchanged")


def _add_glm(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("GLM").add_argument
    add(
        "--contrast",
        action="append",
        default=[],
        metavar="EXPRESSION",
        help="such as 'a - b' or 'name=(a + b) / 2 - c'; repeatable (default: each condition)",
    )
    add(
        "--condition-column",
        metavar="COLUMN",
        help="events column that names the conditions (default: trial_type)",
    )
    add(
        "--modulator",
        action="append",
        default=[],
        metavar="[CONDITION:]COLUMN",
        help="add a regressor of this name, scaled by a column of the events; repeatable",
    )
    add(
        "--hrf-model",
        type=values.response_model,
        choices=RESPONSE_MODELS,
        default="spm",
        metavar="MODEL",
        help="spm (default) or glover, each also with +derivative or +derivative+dispersion",
    )
    add(
        "--model",
        type=values.path,
        metavar="FILE",
        help="a BIDS Stats Model, in place of the four flags above",
    )
    add(
        "--start-time",
        type=values.seconds,
        metavar="SECONDS",
        help="time of the first volume (default: from the sidecars)",
    )
    add(
        "--alpha",
        type=values.probability,
        default=GlmConfig.alpha,
        metavar="P",
        help="error rate of thresholds (default: 0.05)",
    )
    add(
        "--correction",
        choices=("fwe", "fdr"),
        default="fwe",
        help="hold the family-wise error (default) or the false discovery rate",
    )
    add("--two-sided", action="store_true", help="test for negative effects too")
    add(
        "--raw-dir",
        type=values.path,
        metavar="DIR",
        help=(
            "BIDS dataset with the events (default: the one around derivatives/, or the linked one)"
        ),
    )
    add(
        "--seed-region",
        action="append",
        default=[],
        type=values.coordinates,
        metavar="X,Y,Z",
        help="centre in mm of a 6 mm seed for a connectivity map; repeatable",
    )
    add(
        "--glm-fwhm",
        type=values.millimetres,
        default=GlmConfig.smoothing_fwhm,
        metavar="MM",
        help="width of the smoothed arm (default: 6)",
    )
    add(
        "--posterior-arm",
        action="store_true",
        help="also fit the posterior time courses (caesar only)",
    )
    add("--no-glm", action="store_true", help="do not look for events")


def _add_comparisons(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("comparing participants, at group level").add_argument
    for flag, help_text in (
        (
            "--compare",
            "column of participants.tsv to test, or mean_fd, n_volumes or session; A:B tests an "
            "interaction, and NAME=COLUMN names the result",
        ),
        ("--covariate", "column to adjust for"),
        ("--categorical", "column whose numbers are codes for groups"),
        ("--exclude", "column that marks whom to leave out, with anything but 0, no or n/a"),
    ):
        add(flag, nargs="+", action="extend", default=[], metavar="COLUMN", help=help_text)
    add("--family", metavar="COLUMN", help="column in which relatives share a value")
    add(
        "--reference",
        nargs="+",
        action="extend",
        default=[],
        metavar="LEVEL",
        help="group that the others are compared with (default: all pairs)",
    )
    add(
        "--connectome",
        choices=("atlas", "individual"),
        default="atlas",
        help="compare edges within the atlas's boundaries (default), or each participant's own",
    )
    add(
        "--participants-file",
        type=values.path,
        metavar="FILE",
        help="the table (default: participants.tsv of the raw dataset, else of the input)",
    )


def _add_running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add(
        "--nprocs",
        "--n-cpus",
        "--n_cpus",
        "--nthreads",
        type=values.whole(1, 4096),
        metavar="N",
        help="threads (default: the cores that this job was given)",
    )
    add(
        "--mem-mb",
        "--mem_mb",
        type=values.whole(1, 10**9),
        metavar="MB",
        help="refuse jobs that need more memory",
    )
    add(
        "-w",
        "--work-dir",
        "--work_dir",
        type=values.path,
        metavar="DIR",
        help="where checkpoints go (default: a hidden folder in OUTPUT_DIR)",
    )
    add(
        "--mem",
        "--mem-gb",
        "--mem_gb",
        type=values.gigabytes,
        metavar="SIZE",
        help="the limit of --mem-mb in GB, or with a unit, as 8G or 8000M",
    )
    add(
        "--outputs",
        choices=("all", "essential"),
        default="all",
        help="essential leaves out diagnostics and most maps, for large cohorts (default: all)",
    )
    add("--overwrite", action="store_true", help="replace existing results of the same name")
    add("--dry-run", action="store_true", help="check the inputs and print the plan; write nothing")
    add("--dask-scheduler", metavar="ADDRESS", help="address or scheduler file of a Dask cluster")
    add("-v", "--verbose", action="count", default=0, help="print timings and tracebacks")
    add("--version", action="version", version=f"bayesparc {__version__}")


def _spellings(names: Iterable[str]) -> list[str]:
    """Return each flag with hyphens and with underscores."""
    flags = set()
    for name in names:
        flags.add("--" + name)
        flags.add("--" + name.replace("-", "_"))
    return sorted(flags)


def _add_ignored(parser: argparse.ArgumentParser) -> None:
    """Accept the flags that wrappers pass, and hide them from --help."""
    parser.add_argument(
        *_spellings(_IGNORED_SWITCHES),
        dest="_skip-bids-validator",
        action="store_true",
        help=argparse.SUPPRESS,
    )
    parser.add_argument(
        *_spellings(["omp-nthreads"]),
        dest="_omp-nthreads",
        type=values.whole(0, 4096),
        help=argparse.SUPPRESS,
    )


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. It checks each argument alone; `conflicts.py` checks them together."""
    parser = argparse.ArgumentParser(
        "bayesparc",
        usage="%(prog)s FMRIPREP_DIR OUTPUT_DIR {participant,group} [options]",
        description="Bayesian parcellation of fMRIPrep derivatives.",
        epilog=_EXIT_CODES,
        allow_abbrev=False,
    )
    parser.add_argument(
        "fmriprep_dir", metavar="FMRIPREP_DIR", type=values.path, help="fMRIPrep's output folder"
    )
    parser.add_argument(
        "output_dir", metavar="OUTPUT_DIR", type=values.path, help="folder for the results"
    )
    parser.add_argument(
        "analysis_level", choices=("participant", "group"), help="run participant first, then group"
    )
    _add_selection(parser)
    _add_cleaning(parser)
    _add_model(parser)
    _add_atlases(parser)
    _add_glm(parser)
    _add_comparisons(parser)
    _add_running(parser)
    _add_ignored(parser)
    return parser
