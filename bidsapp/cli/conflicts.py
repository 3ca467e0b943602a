"""Flags that contradict each other, and flags that do nothing at the chosen level."""

from argparse import Namespace

from bidsapp.config import ModelConfig, has_session
from bidsapp.errors import UsageError
from bidsapp.models.atlas.options import HierarchyOptions
from bidsapp.models.core.options import checked_options
from bidsapp.models.registry import METHODS, resolve_options

# Sets of flags, by their names in argparse's namespace.
_CLEANING_FLAGS = (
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
_DESIGN_FLAGS = (
    "contrast",
    "condition_column",
    "modulator",
    "hrf_model",
    "start_time",
    "seed_region",
    "glm_fwhm",
    "posterior_arm",
)
_GROUP_FLAGS = (
    "group_method",
    "compare",
    "covariate",
    "participants_file",
    "family",
    "categorical",
    "reference",
    "exclude",
    "connectome",
)
_THRESHOLD_FLAGS = ("alpha", "correction", "two_sided")
_SAMPLER_FLAGS = ("n_sweeps", "n_chains")


def refuse_conflicts(args: Namespace, model: ModelConfig) -> None:
    """Raise a `UsageError` for the first conflict in the parsed `args` and their `model`."""
    is_group = args.analysis_level == "group"
    _check_design(args)
    if args.band_pass and args.band_pass[0] >= args.band_pass[1]:
        raise UsageError("--band-pass takes the lower frequency first, as in 0.01 0.08.")
    if is_group:
        _check_comparison(args)
    if args.fixed_atlas and not args.atlas:
        raise UsageError("--fixed-atlas applies an atlas unchanged: name it with --atlas.")
    if args.glm_fwhm == 0:
        raise UsageError("--glm-fwhm must be above 0; the voxel arm is the unsmoothed one.")
    if args.atlas and is_group:
        raise UsageError(
            "--atlas is for the participant level. Drop it here: the group level finds the "
            "participants' adapted atlases by itself."
        )
    _check_model(args, model)
    if is_group:
        _check_group_method(args, model)
    if not is_group or args.group_method == "joint":
        # Only these runs fit the method, so only they must suit its options.
        method = "individual" if args.atlas else model.name
        resolve_options(method, model.options)


def _check_design(args: Namespace) -> None:
    has_design_flags = any(
        [args.contrast, args.condition_column, args.modulator, args.hrf_model != "spm"]
    )
    if args.no_glm and (has_design_flags or args.model or args.seed_region or args.posterior_arm):
        raise UsageError(
            "--no-glm rules out --contrast, --seed-region and the other flags that set up a GLM: "
            "drop either it or them."
        )
    if args.model and has_design_flags:
        raise UsageError(
            "--model states the whole design: drop --contrast, --condition-column, --modulator "
            "and --hrf-model."
        )


def _check_comparison(args: Namespace) -> None:
    if not args.compare:
        _refuse_flags_that_need_compare(args)
        return
    if args.group_method == "joint":
        raise UsageError("--compare tests the participants' results: drop --group-method joint.")
    are_paired = [has_session(column) for column in args.compare]
    if any(are_paired) and not all(are_paired):
        raise UsageError("--compare session is a paired test: run the other columns by themselves.")


def _refuse_flags_that_need_compare(args: Namespace) -> None:
    """A BIDS Stats Model may state a comparison too, so --model allows some of these flags."""
    if args.covariate or (args.participants_file and not args.model):
        raise UsageError(
            "--covariate and --participants-file need a column to test: add --compare."
        )
    names = ["reference"]
    if not args.model:
        names += ["family", "categorical", "exclude"]
    for name in names:
        if getattr(args, name):
            raise UsageError(f"--{name} shapes a comparison: add --compare, or drop it.")


def _check_model(args: Namespace, model: ModelConfig) -> None:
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


def _check_group_method(args: Namespace, model: ModelConfig) -> None:
    if args.group_method == "networks" and args.parcel_size:
        raise UsageError("Networks have no width: drop --parcel-size, or give --n-parcels.")
    if model.options.get("networks"):
        raise UsageError("The option networks is for the Python API: use --group-method networks.")
    if args.group_method in ("hierarchical", "networks"):
        checked_options(f"--group-method {args.group_method}", HierarchyOptions, model.options)


def flags_without_effect(args: Namespace, defaults: Namespace) -> list[str]:
    """Return one warning, or none, of the flags in `args` that do nothing at the chosen level.

    A flag counts as given if its value differs from that in `defaults`.
    """
    if args.analysis_level == "participant":
        unused = _unused_for_a_participant(args)
        reason = "for this participant-level run"
    elif args.group_method == "joint":
        unused = [*_DESIGN_FLAGS, "model"]
        reason = "at group level, which tests the participants' own GLMs"
    else:
        unused = _unused_for_a_group(args)
        reason = "at group level, which builds on the participants' results as they were made"
    flags = []
    for name in unused:
        if getattr(args, name) != getattr(defaults, name):
            flags.append("--" + name.replace("_", "-"))
    if not flags:
        return []
    return [f"{', '.join(flags)}: no effect {reason}."]


def _unused_for_a_participant(args: Namespace) -> list[str]:
    unused = list(_GROUP_FLAGS)
    if not args.atlas:
        unused.append("atlas_name")
    if args.no_glm:
        unused += _THRESHOLD_FLAGS
    if args.fixed_atlas or METHODS[args.method or "caesar"].is_baseline:
        unused += _SAMPLER_FLAGS
    return unused


def _unused_for_a_group(args: Namespace) -> list[str]:
    unused = [*_CLEANING_FLAGS, *_DESIGN_FLAGS, *_SAMPLER_FLAGS]
    if args.group_method == "consensus":
        unused.append("option")
    if not args.compare:
        unused.append("connectome")
    return unused
