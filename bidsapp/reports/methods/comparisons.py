"""How participants were compared."""

from collections.abc import Iterator

from bidsapp.inference.tangent import SHRINKAGE
from bidsapp.measures.registry import MEASURES
from bidsapp.reports.methods.references import Citations
from bidsapp.reports.methods.wording import in_a_row
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import ComparisonSummary


def _measures(record: Record[ComparisonSummary]) -> Iterator[str]:
    summary = record.summary
    settings = record.settings
    nouns = {stat: MEASURES[stat].noun for stat in summary.tables}
    if "edges" in nouns:
        if summary.is_shuffled is None:
            # The record is of release 0.3.0, which took a blend of both kinds of boundaries.
            within = ""
        elif settings.connectome == "individual":
            within = " within each participant's own boundaries"
        else:
            within = " within the atlas's boundaries"
        nouns["edges"] = f"edges (Fisher's z of the parcels' correlations{within})"
    compared = list(nouns.values())
    if summary.topography:
        compared.append("each node's parcel")
    if summary.glm:
        compared.append("maps of task effects")
    yield f"We compared {len(summary.participants)} participants in {in_a_row(compared)}."
    if settings.excluded:
        yield f"Those whom {in_a_row(settings.excluded)} marked were left out."


def _model(record: Record[ComparisonSummary]) -> str:
    settings = record.settings
    values = "Values"
    if record.summary.is_paired:
        values = "Differences between the two sessions"
    sentence = f"{values} were fitted by least squares to test {settings.compare}"
    if settings.covariates:
        sentence += f", adjusted for {in_a_row(settings.covariates)}"
    return f"{sentence}."


def _joint_tests(summary: ComparisonSummary, cite: Citations) -> Iterator[str]:
    """Describe the tests of whole measures, and of pairs of networks."""
    if summary.overall:
        sentence = (
            "Each measure was first tested as a whole, by asking whether unrelated people with "
            "like values of the tested variable are alike in it (a kernel test with people "
            "weighted by their precision)"
        )
        if len(summary.overall) > 1:
            sentence += ", with Holm's correction over the measures"
        yield f"{sentence}."
    if summary.networks:
        yield (
            f"For that, connectomes were shrunk by {SHRINKAGE:g} towards the identity and embedded "
            f"in the tangent space at their mean {cite('Varoquaux2010')}. Each pair of networks "
            "was tested in its mean edge, and by the same kernel test in the pattern of its edges."
        )


def _error_control(summary: ComparisonSummary) -> Iterator[str]:
    errors = "cluster-robust (CR2)" if summary.n_families else "HC2"
    draws = "random sign flips of the null model's residuals"
    if summary.is_shuffled:
        draws += " and under permutations of them, of which the larger p counted"
    yield (
        f"Tests were two-sided, with {errors} standard errors and Satterthwaite's degrees of "
        "freedom. The family-wise error of each table or map was held by the maximum statistic "
        f"under {draws}, and the false discovery rate by Benjamini and Hochberg's rule."
    )
    if summary.topography:
        yield (
            "At each node, membership of each parcel had a score test, corrected by the maximum "
            "over nodes and parcels under resampling of the tested variable."
        )
    if summary.n_families:
        yield f"Each of the {summary.n_families} families was resampled as a whole."


def comparison(record: Record[ComparisonSummary], cite: Citations) -> Iterator[str]:
    """Describe what was compared, by which model and tests, and how errors were controlled."""
    yield from _measures(record)
    yield _model(record)
    yield from _joint_tests(record.summary, cite)
    yield from _error_control(record.summary)
