"""What a comparison found, in sentences: at all, in which networks, and where."""

from collections.abc import Iterator, Sequence

from bidsapp.measures.registry import MEASURES
from bidsapp.reports.methods.wording import MOST_NAMED_IN_SENTENCE
from bidsapp.results.records.settings import Settings
from bidsapp.results.records.summaries import (
    ComparisonSummary,
    TestedMeasure,
    TestedNetworks,
    TestedTopography,
)
from bidsapp.results.records.tables import Difference, Estimate, NetworkPair, Overall


def findings(summary: ComparisonSummary, settings: Settings) -> Iterator[str]:
    """Yield a sentence for each step of the comparison in `summary`, made with these `settings`."""
    alpha = settings.glm.alpha
    # With several contrasts, each estimate must say which one it is of.
    name_contrast = len(settings.contrasts) > 1
    yield _question(summary, settings)
    if summary.overall:
        yield _overall(summary.overall, alpha)
    if summary.networks and summary.networks.n_tested:
        yield from _networks(summary.networks, alpha, name_contrast)
    if summary.tables:
        yield _counts(summary, settings)
    for stat, tested in summary.tables.items():
        if tested.n_significant:
            yield _strongest(MEASURES[stat].noun, tested, name_contrast)
    if summary.topography:
        yield _topography(summary.topography, alpha, name_contrast)


def _listed(items: Sequence[str], n_in_all: int) -> str:
    """Join the first few items of `n_in_all`, and count the rest."""
    text = "; ".join(items)
    if n_in_all > len(items):
        text += f"; and {n_in_all - len(items):,} more"
    return text


def _question(summary: ComparisonSummary, settings: Settings) -> str:
    quoted = [f"“{contrast}”" for contrast in settings.contrasts]
    tested = " and ".join(quoted[:MOST_NAMED_IN_SENTENCE])
    if len(quoted) > MOST_NAMED_IN_SENTENCE:
        tested += " and the other pairs"
    sentence = f"We tested {tested} in {len(summary.participants)} participants"
    if summary.n_families:
        sentence += f" from {summary.n_families} families"
    if len(summary.groups) > 1:
        sizes = [f"{name}: {size}" for name, size in summary.groups.items()]
        sentence += f" ({', '.join(sizes)})"
    if settings.connectome == "individual":
        sentence += ", with the connectome of each one's own boundaries"
    if settings.covariates:
        sentence += f", adjusted for {', '.join(settings.covariates)}"
    return f"{sentence}."


def _overall(rows: Sequence[Overall], alpha: float) -> str:
    nouns = {measure.whole: f"the {measure.noun}" for measure in MEASURES.values()}
    nouns["connectome"] = "the connectome"
    nouns["topography"] = "where the parcels lie"
    with_effect = []
    without_effect = []
    for row in rows:
        text = f"{nouns[row.measure]} (p = {row.p_fwe:.2g})"
        if row.p_fwe <= alpha:
            with_effect.append(text)
        else:
            without_effect.append(text)
    clauses = []
    if with_effect:
        clauses.append(f"there is an effect on {' and '.join(with_effect)}")
    if without_effect:
        clauses.append(f"no effect was found on {' or '.join(without_effect)}")
    start = "Overall"
    if len(rows) > 1:
        start += f", with p corrected for {len(rows)} tests"
    return f"{start}, {', and '.join(clauses)}."


def _estimate(row: Estimate, name_contrast: bool) -> str:
    text = f"{row.effect:+.2g}"
    if bounds := row.interval("effect"):
        low, high = bounds
        text += f", 95% CI {low:+.2g} to {high:+.2g}"
    if name_contrast:
        return f"{row.difference}: {text}"
    return text


def _pair(row: NetworkPair) -> str:
    if row.network == row.other_network:
        return f"within {row.network}"
    return f"between {row.network} and {row.other_network}"


def _networks(networks: TestedNetworks, alpha: float, name_contrast: bool) -> Iterator[str]:
    # A pair without a p was not tested.
    by_mean = [row for row in networks.strongest if (row.p_fwe or 1) <= alpha]
    by_pattern = [row for row in networks.strongest if (row.pattern_p_fwe or 1) <= alpha]
    noun = "pairs" if networks.n_tested > 1 else "pair"
    among = f"Of {networks.n_tested} {noun} of networks"
    if not by_mean and not by_pattern:
        yield f"{among}, none shows an effect by itself."
    if by_mean:
        named = []
        for row in by_mean[:MOST_NAMED_IN_SENTENCE]:
            named.append(f"{_pair(row)} ({_estimate(row, name_contrast)})")
        yield f"{among}, the mean edge shows an effect {_listed(named, len(by_mean))}."
    if by_pattern:
        named = [_pair(row) for row in by_pattern[:MOST_NAMED_IN_SENTENCE]]
        pairs = _listed(named, len(by_pattern))
        if by_mean:
            yield f"The pattern of edges shows an effect {pairs}."
        else:
            yield f"{among}, the pattern of edges shows an effect {pairs}."


def _counts(summary: ComparisonSummary, settings: Settings) -> str:
    counts = []
    for stat, tested in summary.tables.items():
        counts.append(f"{tested.n_significant:,} of {tested.n_tested:,} {MEASURES[stat].noun}")
    rate = "family-wise" if settings.glm.correction == "fwe" else "FDR-corrected"
    return f"One by one, at {rate} p ≤ {settings.glm.alpha:g}, these differ: {', '.join(counts)}."


def _place(row: Difference) -> str:
    if row.other_parcel:
        return f"{row.parcel} with {row.other_parcel}"
    if row.task_contrast:
        return f"{row.task_contrast} in {row.parcel}"
    return row.parcel


def _strongest(noun: str, tested: TestedMeasure, name_contrast: bool) -> str:
    n_named = min(tested.n_significant, MOST_NAMED_IN_SENTENCE)
    named = []
    for row in tested.strongest[:n_named]:
        named.append(f"{_place(row)} ({_estimate(row, name_contrast)})")
    return f"The strongest {noun}: {_listed(named, tested.n_significant)}."


def _topography(tested: TestedTopography, alpha: float, name_contrast: bool) -> str:
    if not tested.n_significant:
        return f"At no single node does the parcel differ, at family-wise p ≤ {alpha:g}."
    named = []
    for row in tested.largest[:MOST_NAMED_IN_SENTENCE]:
        extent = f"{row.n_nodes:,}"
        if name_contrast:
            extent = f"{row.difference}: {extent}"
        named.append(f"{row.loses} gives way to {row.gains} ({extent})")
    return (
        f"The parcel differs at {tested.n_significant:,} nodes, at family-wise p ≤ {alpha:g}: "
        f"{_listed(named, tested.n_exchanges)}."
    )
