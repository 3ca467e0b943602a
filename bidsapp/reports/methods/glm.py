"""The participants' GLM, its thresholds and its reliability, and the group's test of it."""

from collections.abc import Iterator

from bidsapp.reports.methods.references import Citations
from bidsapp.reports.methods.wording import in_a_row, is_first_release
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import GroupSummary, ParticipantSummary

_SEED = "seed at "
_ARMS = {
    "voxel": "single nodes",
    "smoothed": "nodes smoothed by {fwhm:g} mm FWHM",
    "parcel": "parcel means",
    "ensemble": "parcel means averaged over posterior samples",
    "posterior": "posterior time courses",
    "adaptive": "nodes partly pooled with their neighbours and parcel-mates",
}


def _design(record: Record, cite: Citations) -> str:
    settings = record.settings
    if settings.stats_model:
        return f"The design was that of the BIDS Stats Model {settings.stats_model}."
    response, *derivatives = settings.glm.response.split("+")
    sentence = f"Events were convolved with nilearn's {response} response {cite('Abraham2014')}"
    if derivatives:
        kinds = {"derivative": "time derivative", "dispersion": "dispersion derivative"}
        sentence += f" and its {in_a_row(kinds[one] for one in derivatives)}"
    if settings.glm.modulators:
        sentence += f", and modulated by {in_a_row(settings.glm.modulators)}"
    return f"{sentence}."


def first_level(record: Record[ParticipantSummary], cite: Citations) -> Iterator[str]:
    summary = record.summary
    if not summary.glm:
        return
    expressions = [maps.expression for maps in summary.glm.values()]
    seeds = [one for one in expressions if one.startswith(_SEED)]
    tasks = [f"“{one}”" for one in expressions if one not in seeds]
    if tasks:
        yield _design(record, cite)
        yield f"The {'contrasts were' if tasks[1:] else 'contrast was'} {in_a_row(tasks)}."
    for seed in seeds:
        yield f"The mean series of a {seed} was the regressor of a model of its own."
    fwhm = record.settings.glm.smoothing_fwhm
    arms = [_ARMS[arm].format(fwhm=fwhm) for arm in next(iter(summary.glm.values())).arms]
    yield (
        "General linear models with bias-corrected autocorrelated noise were fitted to "
        f"{in_a_row(arms)}."
    )
    if len(summary.runs) > 1:
        yield "Runs were combined as fixed effects."


def thresholds(record: Record) -> Iterator[str]:
    if not record.summary.glm:
        return
    glm = record.settings.glm
    sides = "two-sided" if glm.two_sided else "one-sided"
    how = "the maximum of null maps from rotated residuals"
    if isinstance(record.summary, GroupSummary):
        yield "The participants' effects were tested against zero by one-sample t tests."
        are_few = any("are Bonferroni's" in note for note in record.notes)
        how = "Bonferroni" if are_few else "the maximum under sign flips"
    if is_first_release(record):
        how = "Bonferroni"
    if glm.correction == "fdr":
        yield f"Maps were thresholded at a {sides} false discovery rate of {glm.alpha:g}."
    else:
        yield f"Maps were thresholded at a {sides} family-wise p < {glm.alpha:g} ({how})."


def reliability(record: Record) -> Iterator[str]:
    found = record.summary.reliability
    if not found.dice:
        return
    measures = "the Dice overlap of maps"
    if found.prediction:
        measures += " and the correlation of effects"
    yield f"The GLM's reliability was {measures} between independently parcellated halves."
