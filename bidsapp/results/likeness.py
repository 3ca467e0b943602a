"""The ways in which participants' results can differ.

Each function here describes every one of some results in words. Those with the same words are
alike in that respect.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from bidsapp.bids.names import checksum
from bidsapp.config import SCRUB_FD, Cleaning
from bidsapp.results.commands import flag_for, model_flags
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.records.identity import Given, Part

Results = Sequence[ParticipantResult]

# What cleaning takes out of the signal, and what only decides how much of it there is.
_SIGNAL = ("strategy", "confounds", "global_signal", "band_pass", "smoothing_fwhm", "fd_thresh")
_AMOUNT = ("dummy_scans", "keep_outliers", "max_time")
_DESIGN = ("condition_column", "modulators", "response", "smoothing_fwhm")


class Aspect(NamedTuple):
    """A respect in which results are compared. `describe` gives None for those without it."""

    noun: str
    describe: Callable[[Results], Sequence[str | None]]


def _by_content(results: Results, given: Sequence[Given | None], nothing: str) -> list[str]:
    """Describe each result's atlas, mask or model. Two are one if their files or contents are."""
    keys = []
    for result, one in zip(results, given, strict=True):
        inputs = result.record.provenance.inputs
        files = " ".join(sorted(inputs[uri] for uri in one.files)) if one else ""
        keys.append([key for key in (one and one.content, files) if key])
    same = DisjointSet(chain.from_iterable(keys))
    for own in filter(None, keys):
        same.merge(own[0], own[-1])
    words: dict[str, str] = {}
    described = []
    for own, one in zip(keys, given, strict=True):
        if one is None or not own:
            described.append(nothing)
            continue
        name = one.name or one.files[0].rpartition("/")[2]
        described.append(words.setdefault(same[own[0]], f"{name} (content {checksum(own[0])})"))
    return described


def _atlases(results: Results) -> list[str]:
    return _by_content(results, [one.summary.identity.atlas for one in results], "no atlas")


def _parcel_names(results: Results) -> list[str | None]:
    if not results[0].settings.has_atlas:
        return [None] * len(results)
    lists = [result.parcel_names for result in results]
    for row in range(max(map(len, lists))):
        names = [repr(own[row]) if row < len(own) else "missing" for own in lists]
        if len(set(names)) > 1:
            return [f"parcel {row + 1} is {name}" for name in names]
    return [None] * len(results)


def _masks(results: Results) -> list[str]:
    return _by_content(results, [one.summary.identity.mask for one in results], "no --mask")


def have_own_masks(results: Results) -> bool:
    """Tell whether everyone has a --mask that nobody else has, as with lesions."""
    if any(result.summary.identity.mask is None for result in results):
        return False
    users = set(zip(_masks(results), (result.subject for result in results), strict=True))
    return len(users) == len({mask for mask, _ in users}) > 1


def _shared_masks(results: Results) -> Sequence[str | None]:
    return [None] * len(results) if have_own_masks(results) else _masks(results)


def _plainest(cleaning: Cleaning) -> Cleaning:
    """Spell alike the settings that clean alike."""
    cleaning = replace(cleaning, confounds=tuple(sorted(set(map(str.lower, cleaning.confounds)))))
    if cleaning.strategy == "36p":
        cleaning = replace(cleaning, global_signal=False)
    if cleaning.strategy == "scrubbing" and cleaning.fd_thresh == SCRUB_FD:
        cleaning = replace(cleaning, fd_thresh=None)
    if cleaning.strategy == "highpass" and cleaning.band_pass:
        cleaning = replace(cleaning, strategy="none")
    return cleaning


def _cleanings(names: Sequence[str], results: Results) -> list[str]:
    described = []
    for result in results:
        cleaning = _plainest(result.cleaning)
        words = [word for name in names for word in flag_for(cleaning, name)]
        described.append(" ".join(words) or "the defaults")
    return described


def _series(results: Results) -> list[str]:
    return ["_".join([*one.pipeline_version, f"desc-{one.bold_desc}"]) for one in results]


def _designs(results: Results) -> list[str | None]:
    models = _by_content(results, [one.summary.identity.stats_model for one in results], "")
    described: list[str | None] = []
    for result, model in zip(results, models, strict=True):
        words = [word for name in _DESIGN for word in flag_for(result.settings.glm, name)]
        if model:
            words += ["--model", model]
        described.append((" ".join(words) or "the defaults") if result.summary.glm else None)
    return described


def spelt_weights(weights: Mapping[str, float]) -> str:
    """Write a contrast so that the same weights read the same."""
    return " ".join(f"{weights[name]:+.6g} {name}" for name in sorted(weights))


def _weights(label: str, results: Results) -> list[str | None]:
    found = [result.contrasts.get(label) for result in results]
    return [spelt_weights(weights) if weights else None for weights in found]


def _repetition_times(results: Results) -> list[str]:
    described = []
    for result in results:
        times = sorted({round(run.repetition_time, 2) for run in result.summary.runs})
        described.append(" and ".join(f"{time:g} s" for time in times))
    return described


def _revisions(results: Results) -> list[str]:
    return [f"revision {result.record.provenance.model_revision}" for result in results]


def _options(results: Results) -> list[str]:
    return [" ".join(model_flags(result)) or "the defaults" for result in results]


def required_aspects(results: Results) -> list[tuple[Part, Aspect]]:
    """Return the respects in which a difference leaves pooled numbers without meaning."""
    aspects: list[tuple[Part, Aspect]] = [
        ("atlas", Aspect("the atlas", _atlases)),
        ("atlas", Aspect("the names of the atlas's parcels", _parcel_names)),
        ("mask", Aspect("the mask", _shared_masks)),
        ("cleaning", Aspect("cleaning", partial(_cleanings, _SIGNAL))),
        ("cleaning", Aspect("the cleaning of their input", _series)),
        ("glm", Aspect("the GLM's design", _designs)),
    ]
    for label in dict.fromkeys(label for result in results for label in result.contrasts):
        aspects.append(
            ("glm", Aspect(f"the weights of contrast {label}", partial(_weights, label)))
        )
    return aspects


# A difference in these can bias a comparison. Each has the built-in covariate that allows for it.
ADJUSTABLE = {
    "repetition_time": Aspect("repetition time", _repetition_times),
    "n_volumes": Aspect("which volumes were kept", partial(_cleanings, _AMOUNT)),
    "model_revision": Aspect("the revision of the model that fitted them", _revisions),
}
OPTIONS = Aspect("the model's options", _options)
