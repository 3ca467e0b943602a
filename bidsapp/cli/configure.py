"""From the words of a command to its `Config`."""

import argparse
import math
import re
from collections.abc import Sequence

from bidsapp.cli.parser import build_parser
from bidsapp.config import (
    Cleaning,
    Comparisons,
    Config,
    GlmConfig,
    ModelConfig,
    Selection,
    has_session,
)
from bidsapp.errors import UsageError
from bidsapp.models.atlas.options import HierarchyOptions
from bidsapp.models.core.options import checked_options
from bidsapp.models.registry import METHODS, resolve_options

_CLEANING = (
    "denoise_strategy",
    "confounds",
    "dummy_scans",
    "fd_thresh",
    "smoothing_fwhm",
    "keep_outliers",
    "global_signal",
    "band_pass",
    "max_time",
    "bids_filter_file",
    "bold_desc",
)
_DESIGN = (
    "contrast",
    "condition_column",
    "modulator",
    "hrf_model",
    "start_time",
    "seed_region",
    "glm_fwhm",
    "posterior_arm",
)
_TESTS = ("alpha", "correction", "two_sided")


def _without_effect(args: argparse.Namespace, defaults: argparse.Namespace) -> list[str]:
    """Say which of the flags that were given do nothing at the chosen level."""
    if args.analysis_level == "participant":
        idle = [
            *("group_method", "compare", "covariate", "participants_file"),
            *("family", "categorical", "reference", "exclude", "connectome"),
            *([] if args.atlas else ["atlas_name"]),
            *(_TESTS if args.no_glm else ()),
        ]
        idle += ["n_sweeps", "n_chains"] * bool(
            args.fixed_atlas or METHODS[args.method or "caesar"].is_baseline
        )
        reason = "for this participant-level run"
    elif args.group_method == "joint":
        idle, reason = [*_DESIGN, "model"], "at group level, which tests the participants' own GLMs"
    else:
        idle = [*_CLEANING, *_DESIGN, "n_sweeps", "n_chains"] + ["option"] * (
            args.group_method == "consensus"
        )
        if not args.compare:
            idle.append("connectome")
        reason = "at group level, which builds on the participants' results as they were made"
    flags = [
        f"--{name.replace('_', '-')}"
        for name in idle
        if getattr(args, name) != getattr(defaults, name)
    ]
    return [f"{', '.join(flags)}: no effect {reason}."] if flags else []


def _bind_negative_values(argv: Sequence[str]) -> list[str]:
    """Keep argparse from taking `--seed-region -5,-49,40` or `--contrast -a` for two flags."""
    bound: list[str] = []
    for word in argv:
        if (
            bound
            and bound[-1] in ("--seed-region", "--contrast", "--start-time")
            and re.match(r"-[^-]", word)
        ):
            bound[-1] += f"={word}"
        else:
            bound.append(word)
    return bound


def _refuse_conflicts(args: argparse.Namespace, model: ModelConfig) -> None:
    group = args.analysis_level == "group"
    design = args.contrast or args.condition_column or args.modulator or args.hrf_model != "spm"
    if args.no_glm and (design or args.model or args.seed_region or args.posterior_arm):
        raise UsageError(
            "--no-glm rules out --contrast, --seed-region and the other flags that set up a GLM: "
            "drop either it or them."
        )
    if args.model and design:
        raise UsageError(
            "--model states the whole design: drop --contrast, --condition-column, --modulator "
            "and --hrf-model."
        )
    if args.band_pass and args.band_pass[0] >= args.band_pass[1]:
        raise UsageError("--band-pass takes the lower frequency first, as in 0.01 0.08.")
    if (
        group
        and not args.compare
        and (args.covariate or (args.participants_file and not args.model))
    ):
        raise UsageError(
            "--covariate and --participants-file need a column to test: add --compare."
        )
    if group and not args.compare:
        for name in ["reference"] + ["family", "categorical", "exclude"] * (not args.model):
            if getattr(args, name):
                raise UsageError(f"--{name} shapes a comparison: add --compare, or drop it.")
    if group and args.compare and args.group_method == "joint":
        raise UsageError("--compare tests the participants' results: drop --group-method joint.")
    if group and len(set(map(has_session, args.compare))) > 1:
        raise UsageError("--compare session is a paired test: run the other columns by themselves.")
    if args.fixed_atlas and not args.atlas:
        raise UsageError("--fixed-atlas applies an atlas unchanged: name it with --atlas.")
    if args.glm_fwhm == 0:
        raise UsageError("--glm-fwhm must be above 0; the voxel arm is the unsmoothed one.")
    if args.atlas and group:
        raise UsageError(
            "--atlas is for the participant level. Drop it here: the group level finds the "
            "participants' adapted atlases by itself."
        )
    if args.atlas and (args.method or args.n_parcels or args.parcel_size or args.min_parcel_size):
        raise UsageError(
            "--atlas keeps the atlas's parcels: drop --method, --n-parcels, --parcel-size and "
            "--min-parcel-size."
        )
    if args.n_parcels and args.parcel_size:
        raise UsageError("--parcel-size sets the number of parcels: drop it or --n-parcels.")
    if args.posterior_arm and (args.atlas or model.name != "caesar"):
        raise UsageError("--posterior-arm needs --method caesar, and no --atlas.")
    if model.options.get("precomputed"):
        raise UsageError(
            "precomputed matrices are for the Python API (docs/api.md): drop that option."
        )
    if group and args.group_method == "networks" and args.parcel_size:
        raise UsageError("Networks have no width: drop --parcel-size, or give --n-parcels.")
    if group and model.options.get("networks"):
        raise UsageError("The option networks is for the Python API: use --group-method networks.")
    if group and args.group_method in ("hierarchical", "networks"):
        checked_options(f"--group-method {args.group_method}", HierarchyOptions, model.options)
    elif not group or args.group_method == "joint":
        resolve_options("individual" if args.atlas else model.name, model.options)


def parse(argv: Sequence[str]) -> tuple[Config, int]:
    """Return the configuration and the verbosity."""
    parser = build_parser()
    args = parser.parse_args(_bind_negative_values(argv))
    options = dict(args.option)
    if args.min_parcel_size:
        options["min_parcel_size"] = args.min_parcel_size
    if args.fixed_atlas:
        options["adapt"] = False
    model = ModelConfig(
        args.method,
        args.n_parcels,
        args.n_sweeps,
        args.n_chains,
        args.random_seed,
        options,
        args.parcel_size,
    )
    _refuse_conflicts(args, model)
    confounds = tuple(name for text in args.confounds for name in re.findall(r"[^,\s]+", text))
    band = args.band_pass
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
            args.bold_desc,
            args.min_time,
        ),
        cleaning=Cleaning(
            args.denoise_strategy,
            confounds,
            args.dummy_scans,
            args.fd_thresh or None,
            args.smoothing_fwhm or None,
            args.keep_outliers,
            args.global_signal,
            band and (band[0], band[1] if math.isfinite(band[1]) else None),
            args.max_time,
        ),
        model=model,
        glm=GlmConfig(
            tuple(args.contrast),
            tuple(args.seed_region),
            args.glm_fwhm,
            args.posterior_arm,
            args.no_glm,
            args.condition_column,
            tuple(args.modulator),
            args.hrf_model,
            args.start_time,
            args.alpha,
            args.two_sided,
            args.correction,
        ),
        comparisons=Comparisons(
            tuple(dict.fromkeys(args.compare)),
            tuple(dict.fromkeys(args.covariate)),
            args.participants_file,
            args.family,
            tuple(dict.fromkeys(args.categorical)),
            tuple(dict.fromkeys(args.reference)),
            tuple(dict.fromkeys(args.exclude)),
            args.connectome,
        ),
        raw_dir=args.raw_dir,
        mask=None if args.mask == "gm" else args.mask,
        grey_matter=args.mask == "gm",
        stats_model=args.model,
        mesh=args.mesh,
        atlas=args.atlas,
        name_by=args.name_by,
        atlas_name=args.atlas_name,
        group_method=args.group_method,
        split_half=not args.no_split_half,
        only_essential=args.outputs == "essential",
        n_procs=args.nprocs or 0,
        mem_mb=args.mem_mb or args.mem,
        work_dir=args.work_dir,
        overwrite=args.overwrite,
        dry_run=args.dry_run,
        dask_scheduler=args.dask_scheduler,
        warnings=tuple(_without_effect(args, parser.parse_args([".", ".", args.analysis_level]))),
    )
    return config, args.verbose
