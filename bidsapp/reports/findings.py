"""What a comparison found, in sentences: at all, in which networks, and where."""

from collections.abc import Iterator, Sequence

from bidsapp.measures.registry import MEASURES
from bidsapp.results.records.settings import Settings
from bidsapp.results.records.summaries import (
    ComparisonSummary,
    TestedMeasure,
    TestedNetworks,
    TestedTopography,
)
from bidsapp.results.records.tables import Difference, Estimate, NetworkPair, Overall

_MOST_NAMED = 3


def _listed(words: Sequence[str], n_in_all: int) -> str:
    more = f"; and {n_in_all - len(words):,} more" if n_in_all > len(words) else ""
    return "; ".join(words) + more


def _question(summary: ComparisonSummary, settings: Settings) -> str:
    what = " and ".join(f"“{one}”" for one in settings.contrasts[:_MOST_NAMED])
    if len(settings.contrasts) > _MOST_NAMED:
        what += " and the other pairs"
    sentence = f"We tested {what} in {len(summary.participants)} participants"
    if summary.n_families:
        sentence += f" from {summary.n_families} families"
    if len(summary.groups) > 1:
        sentence += f" ({', '.join(f'{name}: {n}' for name, n in summary.groups.items())})"
    if settings.connectome == "individual":
        sentence += ", with the connectome of each one's own boundaries"
    if settings.covariates:
        sentence += f", adjusted for {', '.join(settings.covariates)}"
    return f"{sentence}."


def _overall(rows: Sequence[Overall], alpha: float) -> Iterator[str]:
    nouns = {one.whole: f"the {one.noun}" for one in MEASURES.values()}
    nouns |= {"connectome": "the connectome", "topography": "where the parcels lie"}
    differing: list[str] = []
    others: list[str] = []
    for row in rows:
        words = f"{nouns[row.measure]} (p = {row.p_fwe:.2g})"
        (differing if row.p_fwe <= alpha else others).append(words)
    parts = []
    if differing:
        parts.append(f"there is an effect on {' and '.join(differing)}")
    if others:
        parts.append(f"no effect was found on {' or '.join(others)}")
    corrected = f", with p corrected for {len(rows)} tests" if len(rows) > 1 else ""
    yield f"Overall{corrected}, {', and '.join(parts)}."


def _estimate(row: Estimate, is_of_many: bool) -> str:
    words = f"{row.effect:+.2g}"
    if row.effect_low is not None and row.effect_high is not None:
        words += f", 95% CI {row.effect_low:+.2g} to {row.effect_high:+.2g}"
    return f"{row.difference}: {words}" if is_of_many else words


def _pair(row: NetworkPair) -> str:
    if row.network == row.other_network:
        return f"within {row.network}"
    return f"between {row.network} and {row.other_network}"


def _networks(networks: TestedNetworks, alpha: float, is_of_many: bool) -> Iterator[str]:
    by_mean = [row for row in networks.strongest if (row.p_fwe or 1) <= alpha]
    by_pattern = [row for row in networks.strongest if (row.pattern_p_fwe or 1) <= alpha]
    among = f"Of {networks.n_tested} pair{'s' * (networks.n_tested > 1)} of networks"
    if not by_mean and not by_pattern:
        yield f"{among}, none shows an effect by itself."
    if by_mean:
        named = [f"{_pair(row)} ({_estimate(row, is_of_many)})" for row in by_mean[:_MOST_NAMED]]
        yield f"{among}, the mean edge shows an effect {_listed(named, len(by_mean))}."
    if by_pattern:
        named = [_pair(row) for row in by_pattern[:_MOST_NAMED]]
        start = "The pattern of edges" if by_mean else f"{among}, the pattern of edges"
        yield f"{start} shows an effect {_listed(named, len(by_pattern))}."


def _place(row: Difference) -> str:
    if row.other_parcel:
        return f"{row.parcel} with {row.other_parcel}"
    return f"{row.task_contrast} in {row.parcel}" if row.task_contrast else row.parcel


def _strongest(noun: str, found: TestedMeasure, is_of_many: bool) -> str:
    rows = found.strongest[: min(found.n_significant, _MOST_NAMED)]
    named = [f"{_place(row)} ({_estimate(row, is_of_many)})" for row in rows]
    return f"The strongest {noun}: {_listed(named, found.n_significant)}."


def _topography(found: TestedTopography, alpha: float, is_of_many: bool) -> str:
    if not found.n_significant:
        return f"At no single node does the parcel differ, at family-wise p ≤ {alpha:g}."
    named = []
    for row in found.largest[:_MOST_NAMED]:
        where = f"{row.difference}: {row.n_nodes:,}" if is_of_many else f"{row.n_nodes:,}"
        named.append(f"{row.loses} gives way to {row.gains} ({where})")
    return (
        f"The parcel differs at {found.n_significant:,} nodes, at family-wise p ≤ {alpha:g}: "
        f"{_listed(named, found.n_exchanges)}."
    )


def findings(summary: ComparisonSummary, settings: Settings) -> Iterator[str]:
    alpha, is_of_many = settings.glm.alpha, len(settings.contrasts) > 1
    yield _question(summary, settings)
    if summary.overall:
        yield from _overall(summary.overall, alpha)
    if summary.networks and summary.networks.n_tested:
        yield from _networks(summary.networks, alpha, is_of_many)
    if not summary.tables:
        return
    counts = [
        f"{one.n_significant:,} of {one.n_tested:,} {MEASURES[stat].noun}"
        for stat, one in summary.tables.items()
    ]
    rate = "family-wise" if settings.glm.correction == "fwe" else "FDR-corrected"
    yield f"One by one, at {rate} p ≤ {alpha:g}, these differ: {', '.join(counts)}."
    for stat, one in summary.tables.items():
        if one.n_significant:
            yield _strongest(MEASURES[stat].noun, one, is_of_many)
    if summary.topography:
        yield _topography(summary.topography, alpha, is_of_many)
