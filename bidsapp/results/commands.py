"""The command that would give participants the result that another one has."""

import json
import shlex
from collections import defaultdict
from collections.abc import Iterator, Sequence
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
_MODEL_FLAGS = {
    "n_parcels": "--n-parcels",
    "parcel_size": "--parcel-size",
    "n_sweeps": "--n-sweeps",
    "n_chains": "--n-chains",
}


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_text, value))
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def flag_for(group: Cleaning | GlmConfig, name: str) -> list[str]:
    """Spell one setting as the command takes it. A default needs no words."""
    value = getattr(group, name)
    flag = "--" + _FLAGS[type(group)].get(name, name.replace("_", "-"))
    if value == getattr(type(group), name):
        return []
    if value is True:
        return [flag]
    if name == "band_pass":
        return [flag, _text(value[0]), _text(value[1] or float("inf"))]
    items = value if isinstance(value, tuple) else (value,)
    return [word for item in items for word in (flag, _text(item))]


def model_flags(result: ParticipantResult) -> list[str]:
    """Spell the model's sizes and options, as far as a user chose them."""
    words = []
    for name, value in result.record.model_choices.items():
        if name in _MODEL_FLAGS:
            words += [_MODEL_FLAGS[name], _text(value)]
        elif name != "adapt":
            words += [
                "--option",
                f"{name}={value if isinstance(value, str) else json.dumps(value)}",
            ]
    return words


def _location(result: ParticipantResult, uri: str, datasets: Datasets) -> str:
    """Return an input's path; of files outside the datasets, earlier releases kept only a name."""
    return str(source_path(result.record, uri, datasets) or uri)


def _argument_for(given: Given, result: ParticipantResult, datasets: Datasets) -> str:
    return given.name or _location(result, given.files[0], datasets)


def _parcel_flags(result: ParticipantResult, datasets: Datasets) -> Iterator[str]:
    settings, atlas = result.settings, result.summary.identity.atlas
    if atlas is None:
        yield from ("--method", settings.method)
        return
    argument = _argument_for(atlas, result, datasets)
    yield from ("--atlas", argument)
    kind = "individual" if settings.adapts else "fixed"
    if as_label(f"{kind} {atlas_title(Path(argument))}") != result.seg:
        yield from ("--atlas-name", result.seg.removeprefix(kind))
    if not settings.adapts:
        yield "--fixed-atlas"


def _file_flags(result: ParticipantResult, datasets: Datasets) -> Iterator[str]:
    identity, uris = result.summary.identity, list(result.record.provenance.inputs)
    for flag, given in (("--mask", identity.mask), ("--model", identity.stats_model)):
        if given:
            yield from (flag, _argument_for(given, result, datasets))
    if name_by := result.settings.name_by:
        files = [_location(result, uri, datasets) for uri in uris if uri.endswith(name_by)]
        yield from ("--name-by", files[0] if files else name_by)
    if meshes := [uri for uri in uris if uri.endswith(".surf.gii")]:
        yield from ("--mesh", _location(result, meshes[0], datasets))
    if "raw" in datasets.roots and any(uri.startswith("bids:raw:") for uri in uris):
        yield from ("--raw-dir", str(datasets.roots["raw"]))


def _analysis_flags(result: ParticipantResult, datasets: Datasets) -> Iterator[str]:
    stored = result.record.provenance.settings
    if result.task:
        yield from ("--task-id", result.task)
    yield from ("--space", str(result.space))
    if result.bold_desc != "preproc":
        yield from ("--bold-desc", result.bold_desc)
    yield from _parcel_flags(result, datasets)
    yield from model_flags(result)
    yield from _file_flags(result, datasets)
    for group in (result.cleaning, result.settings.glm):
        for one in fields(group):
            yield from flag_for(group, one.name)
    if stored.get("seed"):
        yield from ("--random-seed", str(stored["seed"]))
    if not stored.get("split_half"):
        yield "--no-split-half"
    if stored.get("outputs"):
        yield from ("--outputs", str(stored["outputs"]))


def refit_command(
    results: Sequence[ParticipantResult], like: ParticipantResult, datasets: Datasets
) -> str:
    """Return a shell line that makes `results` anew, with the settings of the result `like`."""
    by_session = defaultdict(list)
    for result in results:
        by_session[None if result.is_partial else result.session].append(result.subject)
    folders = [str(datasets.roots.get("preprocessed", "FMRIPREP_DIR")), str(datasets.output)]
    commands = []
    for session, subjects in by_session.items():
        words = ["bayesparc", *folders, "participant"]
        words += ["--participant-label", *dict.fromkeys(subjects)]
        if session:
            words += ["--session-label", session]
        commands.append(shlex.join([*words, *_analysis_flags(like, datasets), "--overwrite"]))
    return " && ".join(commands)
