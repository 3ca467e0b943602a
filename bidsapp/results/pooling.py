"""The one check that decides whether participants' results may be pooled."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.errors import DataError, list_names
from bidsapp.results import likeness
from bidsapp.results.cohort import Cohort
from bidsapp.results.commands import refit_command
from bidsapp.results.currency import damage_to_sources, source_path
from bidsapp.results.likeness import Aspect, Results
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.records.identity import ALL_PARTS, Part

# Kinds of one difference that a message lists.
_MOST_KINDS = 4


def pool(
    results: Results,
    datasets: Datasets,
    must_agree: Collection[Part] = ALL_PARTS,
    covariates: Collection[str] = (),
) -> Cohort:
    """Return results of one task, space and `seg` as a cohort, if they measured the same thing.

    Parameters
    ----------
    results
        One for each participant, or for each participant and session.
    datasets
        Their folders, for the command that mends a difference.
    must_agree
        The parts of their identity that the pooled numbers depend on.
    covariates
        The columns that a comparison adjusts for, which the cautions need not advise.

    Raises
    ------
    DataError
        If they differ in one of those parts. Differences that can only bias a comparison, such as
        two repetition times, become the cohort's `cautions`.
    """
    if len(results) < 2:
        return Cohort(results)
    aspects = [one for part, one in likeness.required_aspects(results) if part in must_agree]
    differing = [aspect for aspect in aspects if len(_kinds(aspect, results)) > 1]
    if differing:
        raise _refusal(differing, results, datasets)
    return Cohort(_with_common_labels(results), tuple(_cautions(results, datasets, covariates)))


def _kinds(aspect: Aspect, results: Results) -> dict[str, list[ParticipantResult]]:
    kinds = defaultdict(list)
    for result, words in zip(results, aspect.describe(results), strict=True):
        if words is not None:
            kinds[words].append(result)
    return kinds


def _who_has_what(aspect: Aspect, results: Results) -> str:
    kinds = sorted(_kinds(aspect, results).items(), key=lambda kind: -len(kind[1]))
    listed = [f"{words} in {list_names(one.name for one in having)}" for words, having in kinds]
    if len(listed) > _MOST_KINDS:
        listed[_MOST_KINDS:] = [f"{len(listed) - _MOST_KINDS} more kinds"]
    return f"{aspect.noun} ({'; '.join(listed)})"


def _remedy(differing: Sequence[Aspect], results: Results, datasets: Datasets) -> str:
    """Return the command that makes the fewest results anew, so that they all agree."""
    by_kind = defaultdict(list)
    described = zip(*(aspect.describe(results) for aspect in differing), strict=True)
    for result, kind in zip(results, described, strict=True):
        by_kind[kind].append(result)
    # Someone who lacks a contrast is no model for those who disagree on it.
    kinds = sorted(by_kind, key=lambda kind: (kind.count(None), -len(by_kind[kind])))
    for kind in kinds:
        like = _with_known_paths(by_kind[kind][0], results)
        if _can_be_repeated(like, results, datasets):
            others = [result for result in results if result not in by_kind[kind]]
            return refit_command(others, like, datasets)
    return refit_command(results, _with_known_paths(by_kind[kinds[0]][0], results), datasets)


def _with_known_paths(result: ParticipantResult, results: Results) -> ParticipantResult:
    """Lend an earlier release's result, which kept only its files' names, the others' paths."""
    paths: dict[str, str] = {}
    for one in (*results, result):
        paths |= one.record.provenance.input_paths
    provenance = replace(result.record.provenance, input_paths=paths)
    return replace(result, record=replace(result.record, provenance=provenance))


def _can_be_repeated(result: ParticipantResult, results: Results, datasets: Datasets) -> bool:
    """Tell whether the files that a result was fitted with, such as its atlas, are unchanged."""
    record = result.record
    damage = damage_to_sources(record, datasets)
    # The runs of one participant are not needed to fit the others.
    if damage.altered or any(not path.name.startswith("sub-") for path in damage.missing):
        return False
    # Of a file that cannot be found, only another version under its name shows it was replaced.
    for uri, fitted in record.provenance.inputs.items():
        versions = {one.record.provenance.inputs.get(uri, fitted) for one in results}
        if source_path(record, uri, datasets) is None and len(versions) > 1:
            return False
    return True


def _refusal(differing: Sequence[Aspect], results: Results, datasets: Datasets) -> DataError:
    differences = ", and in ".join(_who_has_what(aspect, results) for aspect in differing)
    command = _remedy(differing, results, datasets)
    return DataError(
        f"The seg-{results[0].seg} results cannot be pooled, as they differ in {differences}. Use "
        "only one kind, or make them alike with this command (add any --bids-filter-file that you "
        f"used, and the folder of any file that it only names): {command}"
    )


def _cautions(results: Results, datasets: Datasets, covariates: Collection[str]) -> Iterator[str]:
    start = "The participants differ in"
    risk = "If that goes with what is compared, it can cause differences by itself."
    for covariate, aspect in likeness.ADJUSTABLE.items():
        if len(_kinds(aspect, results)) == 1:
            continue
        advice = (
            f"Add --covariate {covariate} to a comparison, or compare within one kind with "
            "--participant-label."
        )
        if covariate in covariates:
            advice = "It is a covariate."
        yield f"{start} {_who_has_what(aspect, results)}. {risk} {advice}"
    if len(_kinds(likeness.OPTIONS, results)) > 1:
        command = _remedy([likeness.OPTIONS], results, datasets)
        difference = _who_has_what(likeness.OPTIONS, results)
        yield f"{start} {difference}. {risk} This command makes them alike: {command}"
    if likeness.have_own_masks(results):
        yield (
            "Each participant has a --mask of their own, so their parcels' sizes and edges differ "
            f"as their masks do. {risk} Add the masks' sizes to your table, as a covariate."
        )


def _with_common_labels(results: Results) -> list[ParticipantResult]:
    """Give contrasts with the same weights the label that most participants have for them."""
    votes: dict[str, Counter[str]] = defaultdict(Counter)
    for result in results:
        for label, weights in result.contrasts.items():
            votes[likeness.spelt_weights(weights)][label] += 1
    relabelled = []
    for result in results:
        changes: dict[str, str] = {}
        for label, weights in result.contrasts.items():
            common = votes[likeness.spelt_weights(weights)].most_common(1)[0][0]
            if common not in result.contrasts and common not in changes.values():
                changes[label] = common
        relabelled.append(result.relabelled(changes) if changes else result)
    return relabelled
