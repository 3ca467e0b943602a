"""Choosing one analysis, with one result for each participant, from an output folder."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from bidsapp.errors import UsageError, list_names
from bidsapp.results.participant import ParticipantResult, participant_results

# The arguments of `load_results` that tell analyses apart, and a result's label for each.
_LABEL_OF: dict[str, Callable[[ParticipantResult], str | None]] = {
    "seg": lambda result: result.seg,
    "task": lambda result: result.task,
    "space": lambda result: str(result.space),
}


def select_results(
    root: Path, labels: Mapping[str, str | None], session: str | None
) -> list[ParticipantResult]:
    """Return one result for each participant, all of one analysis, sorted by `participant_id`.

    Parameters
    ----------
    root
        The output folder.
    labels
        What was asked for as `seg`, `task` and `space`; None for any.
    session
        The session that was asked for, if one was.

    Raises
    ------
    UsageError
        If that fits no analysis, or several.
    """
    results = participant_results(root)
    if not results:
        raise UsageError(
            f"{root} has no participant results. Give the output folder of the participant level, "
            "which holds the sub-* folders."
        )
    for selector, wanted in labels.items():
        if wanted is not None:
            results = _matching(results, selector, wanted)
    # Only the parcels of a shared atlas can be set side by side, so those results are preferred.
    with_atlas = [result for result in results if result.settings.has_atlas]
    if with_atlas:
        results = with_atlas
    _require_one_analysis(results, root)
    chosen = _over_sessions(results) if session is None else _of_session(results, session)
    return sorted(chosen, key=lambda result: result.participant_id)


def _matching(
    results: Sequence[ParticipantResult], selector: str, wanted: str
) -> list[ParticipantResult]:
    """Keep the results with this label, which may be spelt as in a file's name: `task-rest`."""
    label_of = _LABEL_OF[selector]
    label = wanted.removeprefix(f"{selector}-")
    chosen = [result for result in results if label_of(result) == label]
    if not chosen:
        known = list_names(label_of(result) for result in results)
        raise UsageError(f"No result has {selector}={wanted!r}. Give one of {known}.")
    return chosen


def _require_one_analysis(results: Sequence[ParticipantResult], root: Path) -> None:
    for selector, label_of in _LABEL_OF.items():
        labels = {label_of(result) for result in results}
        if len(labels) > 1:
            choices = list_names(map(repr, labels))
            raise UsageError(f"{root} holds several analyses: give {selector}= one of {choices}.")


def _of_session(results: Sequence[ParticipantResult], wanted: str) -> list[ParticipantResult]:
    """Take each participant's result of a session, or else that part of a pooled one."""
    session = str(wanted).removeprefix("ses-")
    with_session = [result for result in results if session in result.sessions]
    if not with_session:
        known: set[str] = set()
        for result in results:
            known.update(label for label in result.sessions if label)
        raise UsageError(
            f"No result has session={wanted!r}. The sessions are: {list_names(known)}."
        )
    fitted_alone = {result.subject: result for result in with_session if result.session}
    chosen = list(fitted_alone.values())
    for result in with_session:
        if result.subject not in fitted_alone:
            chosen.append(result.of_session(session))
    return chosen


def _over_sessions(results: Sequence[ParticipantResult]) -> list[ParticipantResult]:
    """Take each participant's result over all sessions, or else their only one."""
    with_pooled = {result.subject for result in results if not result.session}
    chosen = [
        result for result in results if not result.session or result.subject not in with_pooled
    ]
    n_by_subject = Counter(result.subject for result in chosen)
    if max(n_by_subject.values()) > 1:
        sessions = list_names(repr(result.session) for result in chosen if result.session)
        raise UsageError(f"There are results of several sessions: give session= one of {sessions}.")
    return chosen
