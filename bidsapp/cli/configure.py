"""From the words of a command to its `Config`."""

import math
import re
from argparse import Namespace
from collections.abc import Iterable, Sequence

from bidsapp.cli.conflicts import flags_without_effect, refuse_conflicts
from bidsapp.cli.parser import build_parser
from bidsapp.config import Cleaning, Comparisons, Config, GlmConfig, ModelConfig, Selection

# The flags whose values may start with a minus sign.
_TAKE_NEGATIVE_VALUES = ("--seed-region", "--contrast", "--start-time")


def parse(argv: Sequence[str]) -> tuple[Config, int]:
    """Return the configuration and the verbosity. `argv` is the command without its first word.

    argparse exits on a bad argument, and flags that contradict each other raise a `UsageError`.
    """
    parser = build_parser()
    args = parser.parse_args(_bind_negative_values(argv))
    model = _model(args)
    refuse_conflicts(args, model)
    defaults = parser.parse_args([".", ".", args.analysis_level])
    grey_matter = args.mask == "gm"
    config = Config(
        input_dir=args.fmriprep_dir,
        output_dir=args.output_dir,
        level=args.analysis_level,
        selection=_selection(args),
        cleaning=_cleaning(args),
        model=model,
        glm=_glm(args),
        comparisons=_comparisons(args),
        raw_dir=args.raw_dir,
        mask=None if grey_matter else args.mask,
        grey_matter=grey_matter,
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
        warnings=tuple(flags_without_effect(args, defaults)),
    )
    return config, args.verbose


def _bind_negative_values(argv: Sequence[str]) -> list[str]:
    """Keep argparse from taking `--seed-region -5,-49,40` or `--contrast -a` for two flags."""
    words: list[str] = []
    for word in argv:
        has_one_dash = re.match(r"-[^-]", word)
        if has_one_dash and words and words[-1] in _TAKE_NEGATIVE_VALUES:
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _selection(args: Namespace) -> Selection:
    return Selection(
        participants=tuple(args.participant_label),
        sessions=tuple(args.session_label),
        tasks=tuple(args.task_id),
        space=args.space,
        filter_file=args.bids_filter_file,
        desc=args.bold_desc,
        min_time=args.min_time,
    )


def _band(edges: Sequence[float] | None) -> tuple[float, float | None] | None:
    """Return the edges of --band-pass in Hz, with None for an infinite upper one."""
    if edges is None:
        return None
    low, high = edges
    if math.isfinite(high):
        return low, high
    return low, None


def _cleaning(args: Namespace) -> Cleaning:
    confounds = []
    for text in args.confounds:
        # One argument may hold several columns, separated by commas or spaces.
        confounds += re.findall(r"[^,\s]+", text)
    return Cleaning(
        strategy=args.denoise_strategy,
        confounds=tuple(confounds),
        dummy_scans=args.dummy_scans,
        fd_thresh=args.fd_thresh or None,
        smoothing_fwhm=args.smoothing_fwhm or None,
        keep_outliers=args.keep_outliers,
        global_signal=args.global_signal,
        band_pass=_band(args.band_pass),
        max_time=args.max_time,
    )


def _model(args: Namespace) -> ModelConfig:
    options = dict(args.option)
    if args.min_parcel_size:
        options["min_parcel_size"] = args.min_parcel_size
    if args.fixed_atlas:
        options["adapt"] = False
    return ModelConfig(
        method=args.method,
        n_parcels=args.n_parcels,
        n_sweeps=args.n_sweeps,
        n_chains=args.n_chains,
        seed=args.random_seed,
        options=options,
        parcel_size=args.parcel_size,
    )


def _glm(args: Namespace) -> GlmConfig:
    return GlmConfig(
        contrasts=tuple(args.contrast),
        seed_regions=tuple(args.seed_region),
        smoothing_fwhm=args.glm_fwhm,
        posterior_arm=args.posterior_arm,
        skip=args.no_glm,
        condition_column=args.condition_column,
        modulators=tuple(args.modulator),
        response=args.hrf_model,
        start_time=args.start_time,
        alpha=args.alpha,
        two_sided=args.two_sided,
        correction=args.correction,
    )


def _without_repeats(words: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(words))


def _comparisons(args: Namespace) -> Comparisons:
    return Comparisons(
        columns=_without_repeats(args.compare),
        covariates=_without_repeats(args.covariate),
        participants_file=args.participants_file,
        family=args.family,
        categorical=_without_repeats(args.categorical),
        references=_without_repeats(args.reference),
        exclude=_without_repeats(args.exclude),
        connectome=args.connectome,
    )
