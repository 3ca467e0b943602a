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
    wanted = config.selection
    if wanted.tasks and result.task not in wanted.tasks:
        return False
    if wanted.space and not result.space.matches(wanted.space):
        return False
    if config.model.method not in (None, result.settings.method):
        return False
    if not wanted.sessions:
        return True
    # A paired test can take the sessions that it needs out of a result that pooled more.
    enough = any if config.comparisons.is_paired else all
    return enough(session in wanted.sessions for session in result.sessions)


def _long_enough(results: Results, wanted: Selection) -> Results:
    short = [one for one in results if one.amounts.seconds + 1e-6 < (wanted.min_time or 0)]
    if short:
        names = [f"{one.participant_id} ({one.amounts.seconds:g} s)" for one in short]
        report_short(names, wanted, nobody_left=len(short) == len(results))
    return [one for one in results if one not in short]


def find_results(config: Config, subjects: Sequence[str]) -> Results:
    """Read the records that match the selection."""
    stored = [one for name in subjects for one in participant_results(config.output_dir, name)]
    return _long_enough([one for one in stored if _is_selected(one, config)], config.selection)


def analyses(results: Results, model: ModelConfig) -> list[Results]:
    """Group results by task, space and parcellation: each group makes one atlas.

    If `model` sets the scale, one parcellation per method is used: the one of that scale, else that
    with an inferred count, else the finest.
    """
    by_method: dict[tuple, dict[str, Results]] = defaultdict(lambda: defaultdict(list))
    for result in results:
        by_method[result.task, result.space, result.settings.method][result.seg].append(result)

    def preference(analysis: Results) -> tuple[bool, bool, int]:
        first = analysis[0]
        has_the_scale = first.seg == replace(model, method=first.settings.method).label
        return has_the_scale, first.settings.n_parcels is None, first.settings.n_parcels or 0

    chosen = []
    for by_seg in by_method.values():
        if model.n_parcels or model.parcel_size:
            chosen.append(max(by_seg.values(), key=preference))
        else:
            chosen.extend(by_seg.values())
    return chosen


def one_each(results: Results) -> Results:
    """Take each participant's result over all sessions, or their only one; check it is whole."""
    by_subject = defaultdict(list)
    for result in results:
        by_subject[result.participant_id].append(result)
    chosen = []
    for name, own in by_subject.items():
        own = [result for result in own if not result.session] or own
        if len(own) > 1:
            raise DataError(
                f"{name} has results for several sessions "
                f"({list_names(result.path.name for result in own)}): choose one with --session-label, "
                "or give --compare session."
            )
        for file in own[0].record.files:
            own[0].checked(file, thorough=False)
        chosen.append(own[0])
    return chosen


def by_session(results: Results, wanted: Sequence[str]) -> Results:
    """Take a result for each participant and session: its own, or else a view of a pooled one."""
    found = {}
    for result in sorted(results, key=lambda result: bool(result.session)):
        for session in result.sessions:
            if session and (not wanted or session in wanted):
                view = result if result.session else result.of_session(session)
                found[result.subject, session] = view
    return [one_each([found[key]])[0] for key in sorted(found)]
