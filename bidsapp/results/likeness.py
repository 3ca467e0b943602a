"""The ways in which participants' results can differ.

Each function here describes every one of some results in words. Those with the same words are
alike in that respect.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from bidsapp.bids.names import checksum
from bidsapp.config import SCRUB_FD, Cleaning, GlmConfig
from bidsapp.results.commands import flag_for, model_flags
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.records.identity import Given, Part

Results = Sequence[ParticipantResult]

# The settings of cleaning that say what it takes out of the signal.
_SIGNAL_SETTINGS = (
    "strategy",
    "confounds",
    "global_signal",
    "band_pass",
    "smoothing_fwhm",
    "fd_thresh",
)
# Those that only decide how much of the signal there is.
_AMOUNT_SETTINGS = ("dummy_scans", "keep_outliers", "max_time")
# The settings of the GLM that change what an effect means.
_DESIGN_SETTINGS = ("condition_column", "modulators", "response", "smoothing_fwhm")
# Repetition times that round to the same hundredth of a second count as one.
_TR_DECIMALS = 2


class Aspect(NamedTuple):
    """A respect in which results are compared.

    Attributes
    ----------
    noun
        What a message calls it, after "they differ in".
    describe
        Returns words for each result, or None for a result to which it does not apply.
    """

    noun: str
    describe: Callable[[Results], Sequence[str | None]]


def _content_keys(result: ParticipantResult, source: Given | None) -> list[str]:
    """Return the checksums that identify an atlas, a mask or a model: of its content and files.

    Either may be absent: releases before 0.4.0 kept no checksum of the content.
    """
    if source is None:
        return []
    keys = []
    if source.content:
        keys.append(source.content)
    checksums = result.record.provenance.inputs
    of_files = " ".join(sorted(checksums[uri] for uri in source.files))
    if of_files:
        keys.append(of_files)
    return keys


def _by_content(results: Results, sources: Sequence[Given | None], if_absent: str) -> list[str]:
    """Describe each result's atlas, mask or model. Two are one if their files or contents are."""
    keys_by_result = [
        _content_keys(result, source) for result, source in zip(results, sources, strict=True)
    ]
    # A result with both keys shows that they stand for the same thing.
    equivalent = DisjointSet(chain.from_iterable(keys_by_result))
    for keys in keys_by_result:
        if keys:
            equivalent.merge(keys[0], keys[-1])

    # Equivalent sources all get the words of the first.
    words_by_set: dict[str, str] = {}
    descriptions = []
    for keys, source in zip(keys_by_result, sources, strict=True):
        if source is None or not keys:
            descriptions.append(if_absent)
            continue
        name = source.name or source.files[0].rpartition("/")[2]
        representative = equivalent[keys[0]]
        if representative not in words_by_set:
            words_by_set[representative] = f"{name} (content {checksum(keys[0])})"
        descriptions.append(words_by_set[representative])
    return descriptions


def _atlases(results: Results) -> list[str]:
    atlases = [result.summary.identity.atlas for result in results]
    return _by_content(results, atlases, if_absent="no atlas")


def _name_at(names: Sequence[str], row: int) -> str:
    if row >= len(names):
        return "missing"
    return repr(names[row])


def _parcel_names(results: Results) -> list[str | None]:
    """Describe the first parcel that the results name differently, if there is one."""
    if not results[0].settings.has_atlas:
        return [None] * len(results)
    names_by_result = [result.parcel_names for result in results]
    most_parcels = max(len(names) for names in names_by_result)
    for row in range(most_parcels):
        names_of_row = [_name_at(names, row) for names in names_by_result]
        if len(set(names_of_row)) > 1:
            return [f"parcel {row + 1} is {name}" for name in names_of_row]
    return [None] * len(results)


def _masks(results: Results) -> list[str]:
    masks = [result.summary.identity.mask for result in results]
    return _by_content(results, masks, if_absent="no --mask")


def have_own_masks(results: Results) -> bool:
    """Tell whether everyone has a --mask that nobody else has, as with lesions."""
    if any(result.summary.identity.mask is None for result in results):
        return False
    subjects_by_mask = defaultdict(set)
    for mask, result in zip(_masks(results), results, strict=True):
        subjects_by_mask[mask].add(result.subject)
    is_any_shared = any(len(subjects) > 1 for subjects in subjects_by_mask.values())
    return len(subjects_by_mask) > 1 and not is_any_shared


def _shared_masks(results: Results) -> Sequence[str | None]:
    """Describe the masks, unless everyone has their own: that is only a caution."""
    if have_own_masks(results):
        return [None] * len(results)
    return _masks(results)


def _canonical(cleaning: Cleaning) -> Cleaning:
    """Spell alike the settings that clean alike."""
    confounds = {name.lower() for name in cleaning.confounds}
    cleaning = replace(cleaning, confounds=tuple(sorted(confounds)))
    if cleaning.strategy == "36p":
        cleaning = replace(cleaning, global_signal=False)
    if cleaning.strategy == "scrubbing" and cleaning.fd_thresh == SCRUB_FD:
        cleaning = replace(cleaning, fd_thresh=None)
    if cleaning.strategy == "highpass" and cleaning.band_pass:
        cleaning = replace(cleaning, strategy="none")
    return cleaning


def _flags_for(group: Cleaning | GlmConfig, names: Sequence[str]) -> list[str]:
    words = []
    for name in names:
        words += flag_for(group, name)
    return words


def _joined(flags: Sequence[str]) -> str:
    return " ".join(flags) or "the defaults"


def _cleanings(names: Sequence[str], results: Results) -> list[str]:
    """Describe the settings of cleaning that have these `names`."""
    return [_joined(_flags_for(_canonical(result.cleaning), names)) for result in results]


def _input_cleanings(results: Results) -> list[str]:
    """Describe how the BOLD had been processed, by the parts of its name that say so."""
    return ["_".join([*result.pipeline_version, f"desc-{result.bold_desc}"]) for result in results]


def _designs(results: Results) -> list[str | None]:
    stats_models = [result.summary.identity.stats_model for result in results]
    model_names = _by_content(results, stats_models, if_absent="")
    descriptions: list[str | None] = []
    for result, model_name in zip(results, model_names, strict=True):
        if not result.summary.glm:
            descriptions.append(None)
            continue
        flags = _flags_for(result.settings.glm, _DESIGN_SETTINGS)
        if model_name:
            flags += ["--model", model_name]
        descriptions.append(_joined(flags))
    return descriptions


def spelt_weights(weights: Mapping[str, float]) -> str:
    """Write a contrast's `weights`, by regressor, so that the same weights read the same."""
    return " ".join(f"{weights[name]:+.6g} {name}" for name in sorted(weights))


def _weights(label: str, results: Results) -> list[str | None]:
    """Describe the contrast that has this `label`."""
    descriptions: list[str | None] = []
    for result in results:
        weights = result.contrasts.get(label)
        if weights:
            descriptions.append(spelt_weights(weights))
        else:
            descriptions.append(None)
    return descriptions


def _repetition_times(results: Results) -> list[str]:
    descriptions = []
    for result in results:
        times = {round(run.repetition_time, _TR_DECIMALS) for run in result.summary.runs}
        descriptions.append(" and ".join(f"{time:g} s" for time in sorted(times)))
    return descriptions


def _revisions(results: Results) -> list[str]:
    return [f"revision {result.record.provenance.model_revision}" for result in results]


def _options(results: Results) -> list[str]:
    return [_joined(model_flags(result)) for result in results]


def required_aspects(results: Results) -> list[tuple[Part, Aspect]]:
    """Return the respects in which a difference leaves pooled numbers without meaning.

    Each comes with the part of a result's identity that it belongs to.
    """
    aspects: list[tuple[Part, Aspect]] = [
        ("atlas", Aspect("the atlas", _atlases)),
        ("atlas", Aspect("the names of the atlas's parcels", _parcel_names)),
        ("mask", Aspect("the mask", _shared_masks)),
        ("cleaning", Aspect("cleaning", partial(_cleanings, _SIGNAL_SETTINGS))),
        ("cleaning", Aspect("the cleaning of their input", _input_cleanings)),
        ("glm", Aspect("the GLM's design", _designs)),
    ]
    labels = chain.from_iterable(result.contrasts for result in results)
    for label in dict.fromkeys(labels):
        aspect = Aspect(f"the weights of contrast {label}", partial(_weights, label))
        aspects.append(("glm", aspect))
    return aspects


# A difference in these can bias a comparison. Each has the built-in covariate that allows for it.
ADJUSTABLE = {
    "repetition_time": Aspect("repetition time", _repetition_times),
    "n_volumes": Aspect("which volumes were kept", partial(_cleanings, _AMOUNT_SETTINGS)),
    "model_revision": Aspect("the revision of the model that fitted them", _revisions),
}
# So can a difference in this, which no covariate allows for.
OPTIONS = Aspect("the model's options", _options)
