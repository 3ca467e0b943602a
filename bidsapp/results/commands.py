"""The command that would give participants the result that another one has."""

import json
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from bidsapp.bids.atlases.file_names import atlas_title
from bidsapp.bids.names import as_label
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.config import Cleaning, GlmConfig
from bidsapp.results.currency import source_path
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.records.identity import Given

# The flags that are not spelt as their fields are.
_FLAGS = {
    Cleaning: {"strategy": "denoise-strategy"},
    GlmConfig: {
        "contrasts": "contrast",
        "seed_regions": "seed-region",
        "smoothing_fwhm": "glm-fwhm",
        "skip": "no-glm",
        "modulators": "modulator",
        "response": "hrf-model",
    },
}
# The model's settings that have a flag of their own. The others go after --option.
_MODEL_FLAGS = {
    "n_parcels": "--n-parcels",
    "parcel_size": "--parcel-size",
    "n_sweeps": "--n-sweeps",
    "n_chains": "--n-chains",
}


def _text(value: object) -> str:
    """Spell a value as a flag's argument."""
    if isinstance(value, tuple):
        return ",".join(map(_text, value))
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value)


def flag_for(group: Cleaning | GlmConfig, name: str) -> list[str]:
    """Spell the setting `name` of a `group` as the command takes it. A default needs no words."""
    value = getattr(group, name)
    default = getattr(type(group), name)
    flag = "--" + _FLAGS[type(group)].get(name, name.replace("_", "-"))
    if value == default:
        return []
    if value is True:
        return [flag]
    if name == "band_pass":
        low, high = value
        return [flag, _text(low), _text(high or float("inf"))]
    if not isinstance(value, tuple):
        return [flag, _text(value)]
    words = []
    for item in value:
        words += [flag, _text(item)]
    return words


def model_flags(result: ParticipantResult) -> list[str]:
    """Spell the model's sizes and options, as far as a user chose them."""
    words = []
    for name, value in result.record.model_choices.items():
        if name == "adapt":
            # `_parcel_flags` spells it, as --fixed-atlas.
            continue
        if name in _MODEL_FLAGS:
            words += [_MODEL_FLAGS[name], _text(value)]
        elif isinstance(value, str):
            words += ["--option", f"{name}={value}"]
        else:
            words += ["--option", f"{name}={json.dumps(value)}"]
    return words


def _location(result: ParticipantResult, uri: str, datasets: Datasets) -> str:
    """Return an input's path; of files outside the datasets, earlier releases kept only a name."""
    return str(source_path(result.record, uri, datasets) or uri)


def _argument_for(source: Given, result: ParticipantResult, datasets: Datasets) -> str:
    """Return what followed the flag of an atlas, a mask or a Stats Model: a name or a path."""
    return source.name or _location(result, source.files[0], datasets)


def _parcel_flags(result: ParticipantResult, datasets: Datasets) -> list[str]:
    """Spell where the parcels came from: a method, or an atlas."""
    settings = result.settings
    atlas = result.summary.identity.atlas
    if atlas is None:
        return ["--method", settings.method]
    argument = _argument_for(atlas, result, datasets)
    words = ["--atlas", argument]
    prefix = "individual" if settings.adapts else "fixed"
    default_seg = as_label(f"{prefix} {atlas_title(Path(argument))}")
    if result.seg != default_seg:
        words += ["--atlas-name", result.seg.removeprefix(prefix)]
    if not settings.adapts:
        words.append("--fixed-atlas")
    return words


def _name_by_argument(name_by: str, result: ParticipantResult, datasets: Datasets) -> str:
    """Return the path of the input of this name, or else the name: that of a standard atlas."""
    for uri in result.record.provenance.inputs:
        if uri.endswith(name_by):
            return _location(result, uri, datasets)
    return name_by


def _file_flags(result: ParticipantResult, datasets: Datasets) -> list[str]:
    """Spell the flags that name files and folders, other than the atlas."""
    identity = result.summary.identity
    uris = result.record.provenance.inputs
    words = []
    if identity.mask:
        words += ["--mask", _argument_for(identity.mask, result, datasets)]
    if identity.stats_model:
        words += ["--model", _argument_for(identity.stats_model, result, datasets)]
    if result.settings.name_by:
        words += ["--name-by", _name_by_argument(result.settings.name_by, result, datasets)]
    meshes = [uri for uri in uris if uri.endswith(".surf.gii")]
    if meshes:
        words += ["--mesh", _location(result, meshes[0], datasets)]
    if "raw" in datasets.roots and any(uri.startswith("bids:raw:") for uri in uris):
        words += ["--raw-dir", str(datasets.roots["raw"])]
    return words


def _analysis_flags(result: ParticipantResult, datasets: Datasets) -> list[str]:
    """Spell all that made a result, except for its folders, participant and session."""
    words = []
    if result.task:
        words += ["--task-id", result.task]
    words += ["--space", str(result.space)]
    if result.bold_desc != "preproc":
        words += ["--bold-desc", result.bold_desc]
    words += _parcel_flags(result, datasets)
    words += model_flags(result)
    words += _file_flags(result, datasets)
    for group in (result.cleaning, result.settings.glm):
        for setting in fields(group):
            words += flag_for(group, setting.name)
    stored = result.record.provenance.settings
    if stored.get("seed"):
        words += ["--random-seed", str(stored["seed"])]
    if not stored.get("split_half"):
        words.append("--no-split-half")
    if stored.get("outputs"):
        words += ["--outputs", str(stored["outputs"])]
    return words


def refit_command(
    results: Sequence[ParticipantResult], like: ParticipantResult, datasets: Datasets
) -> str:
    """Return a shell line that makes some results anew, with one command for each session.

    Parameters
    ----------
    results
        Those to make anew.
    like
        The result whose settings they are to get.
    datasets
        The input and output folders.
    """
    subjects_by_session = defaultdict(list)
    for result in results:
        # One session of a pooled result can only be made anew with the other sessions.
        session = None if result.is_partial else result.session
        subjects_by_session[session].append(result.subject)
    input_dir = datasets.roots.get("preprocessed", "FMRIPREP_DIR")
    commands = []
    for session, subjects in subjects_by_session.items():
        words = ["bayesparc", str(input_dir), str(datasets.output), "participant"]
        words += ["--participant-label", *dict.fromkeys(subjects)]
        if session:
            words += ["--session-label", session]
        words += _analysis_flags(like, datasets)
        words.append("--overwrite")
        commands.append(shlex.join(words))
    return " && ".join(commands)
