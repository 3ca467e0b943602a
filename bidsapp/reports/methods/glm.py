"""The participants' GLM, its thresholds and its reliability, and the group's test of it."""

from collections.abc import Iterator

from bidsapp.reports.methods.references import Citations
from bidsapp.reports.methods.wording import in_a_row, is_first_release
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import GroupSummary, ParticipantSummary

# How the expression of a --seed-region's map starts.
_SEED_PREFIX = "seed at "
_DERIVATIVES = {"derivative": "time derivative", "dispersion": "dispersion derivative"}
_ARMS = {
    "voxel": "single nodes",
    "smoothed": "nodes smoothed by {fwhm:g} mm FWHM",
    "parcel": "parcel means",
    "ensemble": "parcel means averaged over posterior samples",
    "posterior": "posterior time courses",
    "adaptive": "nodes partly pooled with their neighbours and the rest of their parcel",
}


def _design(record: Record, cite: Citations) -> str:
    settings = record.settings
    if settings.stats_model:
        return f"The design was that of the BIDS Stats Model {settings.stats_model}."
    response, *derivatives = settings.glm.response.split("+")
    sentence = f"Events were convolved with nilearn's {response} response {cite('Abraham2014')}"
    if derivatives:
        names = [_DERIVATIVES[derivative] for derivative in derivatives]
        sentence += f" and its {in_a_row(names)}"
    if settings.glm.modulators:
        sentence += f", and modulated by {in_a_row(settings.glm.modulators)}"
    return f"{sentence}."


def first_level(record: Record[ParticipantSummary], cite: Citations) -> Iterator[str]:
    """Describe a participant's design, contrasts, seeds and arms."""
    summary = record.summary
    if not summary.glm:
        return
    all_maps = list(summary.glm.values())
    seeds = []
    contrasts = []
    for maps in all_maps:
        if maps.expression.startswith(_SEED_PREFIX):
            seeds.append(maps.expression)
        else:
            contrasts.append(f"“{maps.expression}”")
    if contrasts:
        yield _design(record, cite)
        if len(contrasts) == 1:
            yield f"The contrast was {contrasts[0]}."
        else:
            yield f"The contrasts were {in_a_row(contrasts)}."
    for seed in seeds:
        yield f"The mean series of a {seed} was the regressor of a model of its own."
    fwhm = record.settings.glm.smoothing_fwhm
    arms = [_ARMS[arm].format(fwhm=fwhm) for arm in all_maps[0].arms]
    yield (
        "General linear models with bias-corrected autocorrelated noise were fitted to "
        f"{in_a_row(arms)}."
    )
    if len(summary.runs) > 1:
        yield "Runs were combined as fixed effects."


def _family_wise_method(record: Record) -> str:
    if is_first_release(record):
        return "Bonferroni"
    if not isinstance(record.summary, GroupSummary):
        return "the maximum of null maps from rotated residuals"
    # A note says so where a group is too small for sign flips.
    if any("are Bonferroni's" in note for note in record.notes):
        return "Bonferroni"
    return "the maximum under sign flips"


def thresholds(record: Record) -> Iterator[str]:
    """Describe how a participant's or a group's maps were tested."""
    if not record.summary.glm:
        return
    if isinstance(record.summary, GroupSummary):
        yield "The participants' effects were tested against zero by one-sample t tests."
    glm = record.settings.glm
    sides = "two-sided" if glm.two_sided else "one-sided"
    if glm.correction == "fdr":
        yield f"Maps were thresholded at a {sides} false discovery rate of {glm.alpha:g}."
    else:
        method = _family_wise_method(record)
        yield f"Maps were thresholded at a {sides} family-wise p < {glm.alpha:g} ({method})."


def reliability(record: Record) -> Iterator[str]:
    """Describe how the maps of the two halves were compared, if they were."""
    scores = record.summary.reliability
    if not scores.dice:
        return
    measures = "the Dice overlap of maps"
    if scores.prediction:
        measures += " and the correlation of effects"
    yield f"The GLM's reliability was {measures} between independently parcellated halves."
