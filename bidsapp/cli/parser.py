"""The command's arguments, and the `Config` that they make."""

import argparse
import re
from collections.abc import Sequence

from bidsapp import __version__
from bidsapp.cli import values
from bidsapp.config import DENOISE_STRATEGIES, Cleaning, Config, Glm, ModelConfig, Selection
from bidsapp.errors import UsageError
from bidsapp.models.registry import METHODS, resolve_options

_EXIT_CODES = (
    "Exit codes: 2 usage, 18 nothing selected, 65 bad data, 66 missing input, 73 cannot write."
)


def _add_selection(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("selecting data").add_argument
    for flags, prefix, what in (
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
            help=f"{what} to process, with or without '{prefix}-' (default: all)",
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
        type=values.path,
        metavar="FILE",
        help="region or grey-matter mask; resampled to the data",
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
    add(
        "--dummy-scans",
        type=values.whole(0, 10**5),
        metavar="N",
        help="leading volumes to drop (default: those that fMRIPrep marked)",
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

    add = parser.add_argument_group("group atlases").add_argument
    add(
        "--group-method",
        choices=("consensus", "joint"),
        default="consensus",
        help=(
            "combine the participants' results (default), or fit one parcellation to all their data"
        ),
    )
    add(
        "--atlas-name",
        type=values.label("atlas"),
        metavar="LABEL",
        help="name of the atlas (default: the group method, or the name of the --atlas file)",
    )
    add("--atlas", type=values.path, metavar="FILE", help="adapt this atlas to each participant")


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
        default=Glm.smoothing_fwhm,
        metavar="MM",
        help="width of the smoothed arm (default: 6)",
    )
    add(
        "--posterior-arm",
        action="store_true",
        help="also fit the posterior time courses (caesar only)",
    )
    add("--no-glm", action="store_true", help="do not look for events")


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
        type=values.path,
        metavar="DIR",
        help="where checkpoints go (default: a hidden folder in OUTPUT_DIR)",
    )
    add("--overwrite", action="store_true", help="replace existing results of the same name")
    add("--dry-run", action="store_true", help="check the inputs and print the plan; write nothing")
    add("--dask-scheduler", metavar="ADDRESS", help="address or scheduler file of a Dask cluster")
    add("-v", "--verbose", action="count", default=0, help="print timings and tracebacks")
    add("--version", action="version", version=f"bayesparc {__version__}")


def build_parser() -> argparse.ArgumentParser:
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
    for add_group in (_add_selection, _add_cleaning, _add_model, _add_glm, _add_running):
        add_group(parser)
    return parser


def _bind_negative_values(argv: Sequence[str]) -> list[str]:
    """Keep argparse from taking `--seed-region -5,-49,40` or `--contrast -a` for two flags."""
    bound: list[str] = []
    for word in argv:
        if bound and bound[-1] in ("--seed-region", "--contrast") and re.match(r"-[^-]", word):
            bound[-1] += f"={word}"
        else:
            bound.append(word)
    return bound


def _refuse_conflicts(args: argparse.Namespace, model: ModelConfig) -> None:
    group = args.analysis_level == "group"
    consensus = group and args.group_method == "consensus"
    if args.no_glm and (args.contrast or args.seed_region or args.posterior_arm):
        raise UsageError("--no-glm rules out --contrast, --seed-region and --posterior-arm.")
    if args.glm_fwhm == 0:
        raise UsageError("--glm-fwhm must be above 0; the voxel arm is the unsmoothed one.")
    if args.atlas and (group or args.method or args.n_parcels or args.min_parcel_size):
        raise UsageError(
            "--atlas is for the participant level, and keeps the atlas's parcels: drop --method, "
            "--n-parcels and --min-parcel-size."
        )
    if args.posterior_arm and (args.atlas or model.name != "caesar"):
        raise UsageError("--posterior-arm needs --method caesar.")
    if model.options.get("precomputed"):
        raise UsageError("precomputed matrices are for the Python API: see docs/api.md.")
    if not consensus:
        resolve_options("individual" if args.atlas else model.name, model.options)


def parse(argv: Sequence[str]) -> tuple[Config, int]:
    """Return the configuration and the verbosity."""
    args = build_parser().parse_args(_bind_negative_values(argv))
    options = dict(args.option)
    if args.min_parcel_size:
        options["min_parcel_size"] = args.min_parcel_size
    model = ModelConfig(
        args.method, args.n_parcels, args.n_sweeps, args.n_chains, args.random_seed, options
    )
    _refuse_conflicts(args, model)
    confounds = tuple(name for text in args.confounds for name in re.findall(r"[^,\s]+", text))
    config = Config(
        input_dir=args.fmriprep_dir,
        output_dir=args.output_dir,
        level=args.analysis_level,
        selection=Selection(
            tuple(args.participant_label),
            tuple(args.session_label),
            tuple(args.task_id),
            args.space,
            args.bids_filter_file,
        ),
        cleaning=Cleaning(
            args.denoise_strategy,
            confounds,
            args.dummy_scans,
            args.fd_thresh or None,
            args.smoothing_fwhm or None,
        ),
        model=model,
        glm=Glm(
            tuple(args.contrast),
            tuple(args.seed_region),
            args.glm_fwhm,
            args.posterior_arm,
            args.no_glm,
        ),
        raw_dir=args.raw_dir,
        mask=args.mask,
        mesh=args.mesh,
        atlas=args.atlas,
        atlas_name=args.atlas_name,
        group_method=args.group_method,
        split_half=not args.no_split_half,
        n_procs=args.nprocs or 0,
        mem_mb=args.mem_mb,
        work_dir=args.work_dir,
        overwrite=args.overwrite,
        dry_run=args.dry_run,
        dask_scheduler=args.dask_scheduler,
    )
    return config, args.verbose
