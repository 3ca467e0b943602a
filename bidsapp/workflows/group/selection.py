"""Choosing the participants' results that the group level builds on."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from bidsapp.config import Config, ModelConfig, Selection
from bidsapp.errors import DataError, list_names
from bidsapp.results.participant import ParticipantResult, participant_results
from bidsapp.workflows.participant.planning.scans import report_short

Results = list[ParticipantResult]


def _is_selected(result: ParticipantResult, config: Config) -> bool:
    selection = config.selection
    if selection.tasks and result.task not in selection.tasks:
        return False
    if selection.space and not result.space.matches(selection.space):
        return False
    if config.model.method not in (None, result.settings.method):
        return False
    if not selection.sessions:
        return True
    are_selected = [session in selection.sessions for session in result.sessions]
    # A paired test can take the sessions that it needs out of a result that pooled more.
    if config.comparisons.is_paired:
        return any(are_selected)
    return all(are_selected)


def _long_enough(results: Results, selection: Selection) -> Results:
    """Leave out the results with less data than --min-time, and report them."""
    kept = []
    too_short = []
    for result in results:
        if selection.is_too_short(result.amounts.seconds):
            too_short.append(f"{result.participant_id} ({result.amounts.seconds:g} s)")
        else:
            kept.append(result)
    if too_short:
        report_short(too_short, selection, nobody_left=not kept)
    return kept


def find_results(config: Config, subjects: Sequence[str]) -> Results:
    """Read the stored results of `subjects` (labels without `sub-`) that match the selection."""
    stored: Results = []
    for subject in subjects:
        stored.extend(participant_results(config.output_dir, subject))
    selected = [result for result in stored if _is_selected(result, config)]
    return _long_enough(selected, config.selection)


def analyses(results: Results, model: ModelConfig) -> list[Results]:
    """Group `results` by task, space and parcellation: each such analysis makes one atlas.

    If `model` sets the scale, one parcellation per method is used: the one of that scale, else that
    with an inferred count, else the finest.
    """
    by_method: dict[tuple, dict[str, Results]] = {}
    for result in results:
        by_seg = by_method.setdefault((result.task, result.space, result.settings.method), {})
        by_seg.setdefault(result.seg, []).append(result)

    def preference(analysis: Results) -> tuple[bool, bool, int]:
        settings = analysis[0].settings
        has_the_scale = analysis[0].seg == replace(model, method=settings.method).label
        is_inferred = settings.n_parcels is None
        return has_the_scale, is_inferred, settings.n_parcels or 0

    chosen = []
    for by_seg in by_method.values():
        if model.n_parcels or model.parcel_size:
            chosen.append(max(by_seg.values(), key=preference))
        else:
            chosen.extend(by_seg.values())
    return chosen


def _checked(result: ParticipantResult) -> ParticipantResult:
    """Return the result, after a quick check that its files are whole."""
    for file in result.record.files:
        result.checked(file, thorough=False)
    return result


def one_each(results: Results) -> Results:
    """Take each participant's result over all sessions, or their only one; check it is whole."""
    by_participant = defaultdict(list)
    for result in results:
        by_participant[result.participant_id].append(result)
    chosen = []
    for name, candidates in by_participant.items():
        over_all_sessions = [result for result in candidates if not result.session]
        candidates = over_all_sessions or candidates
        if len(candidates) > 1:
            files = list_names(result.path.name for result in candidates)
            raise DataError(
                f"{name} has results for several sessions ({files}): choose one with "
                "--session-label, or give --compare session."
            )
        chosen.append(_checked(candidates[0]))
    return chosen


def by_session(results: Results, sessions: Sequence[str]) -> Results:
    """Take a result for each participant and each of `sessions`, or of all if none is named.

    That is the session's own result, or else a view of one that pooled several.
    """
    chosen = {}
    # Results of single sessions come last, and so replace the views.
    for result in sorted(results, key=lambda result: bool(result.session)):
        for session in result.sessions:
            if not session or (sessions and session not in sessions):
                continue
            if result.session:
                chosen[result.subject, session] = result
            else:
                chosen[result.subject, session] = result.of_session(session)
    return [_checked(chosen[key]) for key in sorted(chosen)]
