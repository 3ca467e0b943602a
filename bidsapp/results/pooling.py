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

# A message lists this many kinds of one difference and counts the rest, to stay readable.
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
    differing = []
    for part, aspect in likeness.required_aspects(results):
        if part in must_agree and len(_kinds(aspect, results)) > 1:
            differing.append(aspect)
    if differing:
        raise _refusal(differing, results, datasets)
    relabelled = _with_common_labels(results)
    cautions = tuple(_cautions(results, datasets, covariates))
    return Cohort(relabelled, cautions)


def _kinds(aspect: Aspect, results: Results) -> dict[str, list[ParticipantResult]]:
    """Group the results by their words for an aspect, without those to which it does not apply."""
    kinds = defaultdict(list)
    for result, words in zip(results, aspect.describe(results), strict=True):
        if words is not None:
            kinds[words].append(result)
    return kinds


def _who_has_what(aspect: Aspect, results: Results) -> str:
    """Name an aspect, and list its kinds with their participants, the commonest first."""
    kinds = _kinds(aspect, results)
    listed = []
    for words in sorted(kinds, key=lambda words: -len(kinds[words])):
        names = list_names(result.name for result in kinds[words])
        listed.append(f"{words} in {names}")
    n_unlisted = len(listed) - _MOST_KINDS
    if n_unlisted > 0:
        listed = [*listed[:_MOST_KINDS], f"{n_unlisted} more kinds"]
    return f"{aspect.noun} ({'; '.join(listed)})"


def _alike_groups(aspects: Sequence[Aspect], results: Results) -> list[list[ParticipantResult]]:
    """Group the results that agree in all these aspects, with the best group to copy first."""
    descriptions = [aspect.describe(results) for aspect in aspects]
    by_kind = defaultdict(list)
    for number, result in enumerate(results):
        kind = tuple(words[number] for words in descriptions)
        by_kind[kind].append(result)
    # The largest is best, but someone who lacks a contrast cannot settle a disagreement on it.
    kinds = sorted(by_kind, key=lambda kind: (kind.count(None), -len(by_kind[kind])))
    return [by_kind[kind] for kind in kinds]


def _remedy(differing: Sequence[Aspect], results: Results, datasets: Datasets) -> str:
    """Return the command that makes the fewest results anew, so that they all agree."""
    groups = _alike_groups(differing, results)
    for group in groups:
        reference = _with_known_paths(group[0], results)
        if _can_be_repeated(reference, results, datasets):
            others = [result for result in results if result not in group]
            return refit_command(others, reference, datasets)
    # Every group's files have changed since, so no result can be kept.
    reference = _with_known_paths(groups[0][0], results)
    return refit_command(results, reference, datasets)


def _with_known_paths(result: ParticipantResult, results: Results) -> ParticipantResult:
    """Give an earlier release's result, which kept only its files' names, the others' paths."""
    paths: dict[str, str] = {}
    for other in results:
        paths.update(other.record.provenance.input_paths)
    paths.update(result.record.provenance.input_paths)
    provenance = replace(result.record.provenance, input_paths=paths)
    record = replace(result.record, provenance=provenance)
    return replace(result, record=record)


def _can_be_repeated(result: ParticipantResult, results: Results, datasets: Datasets) -> bool:
    """Tell whether the files that a result was fitted with, such as its atlas, are unchanged."""
    record = result.record
    damage = damage_to_sources(record, datasets)
    # The runs of one participant are not needed to fit the others.
    if damage.altered or any(not path.name.startswith("sub-") for path in damage.missing):
        return False
    # Of a file that cannot be found, only another version under its name shows it was replaced.
    for uri, checksum in record.provenance.inputs.items():
        if source_path(record, uri, datasets) is not None:
            continue
        versions = {other.record.provenance.inputs.get(uri, checksum) for other in results}
        if len(versions) > 1:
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
    """Yield a note on each difference that could bias a comparison."""
    start = "The participants differ in"
    risk = "If that goes with what is compared, it can cause differences by itself."
    for covariate, aspect in likeness.ADJUSTABLE.items():
        if len(_kinds(aspect, results)) == 1:
            continue
        if covariate in covariates:
            advice = "It is a covariate."
        else:
            advice = (
                f"Add --covariate {covariate} to a comparison, or compare within one kind with "
                "--participant-label."
            )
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
    label_counts: dict[str, Counter[str]] = defaultdict(Counter)
    for result in results:
        for label, weights in result.contrasts.items():
            label_counts[likeness.spelt_weights(weights)][label] += 1
    relabelled = []
    for result in results:
        changes: dict[str, str] = {}
        for label, weights in result.contrasts.items():
            counts = label_counts[likeness.spelt_weights(weights)]
            commonest, _ = counts.most_common(1)[0]
            is_taken = commonest in result.contrasts or commonest in changes.values()
            if not is_taken:
                changes[label] = commonest
        if changes:
            relabelled.append(result.relabelled(changes))
        else:
            relabelled.append(result)
    return relabelled
