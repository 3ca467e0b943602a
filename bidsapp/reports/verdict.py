"""A result in plain words. A win or a loss is claimed only where its 95% interval excludes 0."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from bidsapp.evaluation.comparison import WARDS
from bidsapp.glm.reliability import RANDOM_CONTROL, best_smoothing
from bidsapp.reports.corrections import known_faults

_ARM_NAMES = {
    "voxel": "single nodes",
    "smoothed": "smoothed nodes",
    "parcel": "parcel means",
    "ensemble": "the ensemble of parcellations",
    "posterior": "posterior time courses",
    "adaptive": "partial pooling",
}
_EARLIER = (
    "They were tested by an earlier release, with measures that smooth noise can fake. Add "
    "--overwrite to make and test them anew."
)


def direction(row: dict[str, Any], key: str) -> int:
    """Return 1 or -1 if a value's interval lies wholly above or below 0, and else 0."""
    low, high = row.get(f"{key}_low"), row.get(f"{key}_high")
    return 0 if low is None or high is None else int(low > 0) - int(high < 0)


def _with_interval(row: dict[str, Any], key: str, form: str = ".3f") -> str:
    low, high = row[f"{key}_low"], row[f"{key}_high"]
    bounds = "" if low is None or high is None else f" (95% interval {low:{form}} to {high:{form}})"
    return f"{row[key]:{form}}{bounds}"


@dataclass(frozen=True)
class _Boundaries:
    """The result's row of the evaluation, and the yardsticks' by name."""

    ours: dict
    others: dict[str, dict]

    @property
    def key(self) -> str:
        """Name the measure. Releases before 0.3.0 had only the pooled one."""
        return "local_dcbc" if "local_dcbc" in self.ours else "dcbc"

    @property
    def name(self) -> str:
        return self.key.replace("_", " ").replace("dcbc", "DCBC")

    def lead(self, other: str) -> int:
        return direction(self.others[other], f"{self.key}_lead")

    def difference(self, other: str) -> str:
        return _with_interval(self.others[other], f"{self.key}_lead", "+.3f")

    @property
    def are_real(self) -> bool:
        return direction(self.ours, self.key) > 0 and self.lead("random") > 0

    def against(self, *names: str) -> str:
        """Compare with the best of some versions of Ward. A win needs a lead over each of them."""
        name = max(names, key=lambda one: self.others[one][self.key] or 0)
        rival = self.others[name]
        if self.are_real and all(self.lead(one) > 0 for one in names):
            claim = "Their boundaries hold in new data better than"
        elif self.lead(name) < 0 and direction(rival, self.key) > 0:
            claim = "Their boundaries hold in new data worse than"
        else:
            claim = "There is no evidence that their boundaries differ in quality from"
        return (
            f"{claim} {WARDS[name]}: held-out {self.name} is {self.ours[self.key]:.3f} against "
            f"{rival[self.key]:.3f}, a difference of {self.difference(name)}."
        )

    def sentences(self) -> Iterator[str]:
        if any(row[self.key] is None for row in (self.ours, *self.others.values())):
            yield "There are no boundaries to test."
            return
        yield self.against("ward", "ward4mm")
        yield self.against("ward+moves")
        if not self.are_real:
            yield (
                "Caution: there is no evidence that they follow the data. Random parcels have a "
                f"{self.name} of {self.others['random'][self.key]:.3f}, and these are no better "
                "than random beyond chance."
            )
        if atlas := self.others.get("atlas"):
            words = (
                "There is no evidence that adapting changed",
                "Adapting raised",
                "Adapting lowered",
            )
            yield (
                f"{words[self.lead('atlas')]} the atlas's {self.name} of {atlas[self.key]:.3f}: "
                f"the difference is {self.difference('atlas')}."
            )


def quality(rows: list[dict], shares_an_atlas: bool) -> list[str]:
    ours, others = rows[0], {row["parcellation"]: row for row in rows[1:]}
    if "dcbc" not in ours:
        return [_EARLIER]
    sentences, key = list(_Boundaries(ours, others).sentences()), "adjusted_rand"
    if shares_an_atlas:
        sentences.append("Both halves start from the atlas, so their agreement proves nothing.")
    elif ours["dcbc"] is not None:
        less = f"{'less' if ours[key] < others['random'][key] else 'more'} than random parcels do"
        sentences.append(
            f"The two halves' parcels agree {less}: adjusted Rand index {ours[key]:.2f}, against "
            f"{others['ward'][key]:.2f} for Ward and {others['random'][key]:.2f} for random "
            "parcels."
        )
    return sentences


def _glm(prediction: list[dict]) -> list[str]:
    rows = {row["arm"]: row for row in prediction if row["contrast"] is None}
    if not rows:
        return []
    scores = {arm: row["effect_prediction"] for arm, row in rows.items()}
    arm = max((one for one in rows if one in _ARM_NAMES), key=scores.__getitem__)
    best = rows[arm]
    if direction(best, "effect_prediction") <= 0:
        return [
            "In the GLM, there is no evidence that any arm predicts the effects of held-out "
            "data, so none is recommended. The highest correlation is "
            f"{_with_interval(best, 'effect_prediction')}."
        ]
    return [
        f"In the GLM, use the {arm} arm ({_ARM_NAMES[arm]}): it predicts held-out effects best, "
        f"with a correlation of {scores[arm]:.3f} against {scores['voxel']:.3f} for single nodes. "
        + " ".join(_against_smoothing(arm, rows, scores))
    ]


def _against_smoothing(arm: str, rows: dict[str, dict], scores: dict[str, float]) -> Iterator[str]:
    """Tell apart what shrinkage adds to smoothing, and what parcels add to both."""
    plain, shrunk = best_smoothing(scores), best_smoothing(scores, shrunk=True)
    assert plain
    width = plain.removeprefix("smoothing").removesuffix("mm")
    yield f"The best smoothing ({width} mm) gives {scores[plain]:.3f}."
    if shrunk is None:
        yield f"The arm's lead is {_with_interval(rows[arm], 'lead_over_smoothing', '+.3f')}."
        return
    for cause, row, key in (
        ("Shrinking its weak effects", rows[shrunk], "lead_over_smoothing"),
        ("Beyond that, pooling by parcels", rows["adaptive"], "lead_over_shrunk_smoothing"),
    ):
        verb = ("shows no clear gain", "helps", "does harm")[direction(row, key)]
        yield f"{cause} {verb}: {_with_interval(row, key, '+.3f')}."
    yield f"With random parcels, the adaptive arm gives {scores[RANDOM_CONTROL]:.3f}."


def verdict(record: dict[str, Any]) -> list[str]:
    summary, settings = record["Summary"], record["Settings"]
    unit = {"volume": "voxels", "surface": "vertices", "cifti": "grayordinates"}[summary["kind"]]
    origin = (
        "as requested"
        if settings.get("n_parcels") == summary["n_parcels"]
        else "a number chosen from the data"
    )
    if size := settings.get("parcel_size"):
        origin = f"about {size:g} mm wide, as requested"
    if settings["method"] == "individual":
        origin = "those of the atlas"
    group = f" of {len(summary['participants'])} participants" if "participants" in summary else ""
    smallest, median, largest = summary["sizes"]
    sentences = [
        f"{summary['n_nodes']:,} {unit}{group} were divided into {summary['n_parcels']:,} parcels "
        f"({origin}), of {smallest:,.0f} to {largest:,.0f} {unit} (median {median:,.0f})."
    ]
    if faults := known_faults(record):
        sentences.insert(
            0,
            f"Caution: bayesparc {summary['version']} made this result. "
            + " ".join([*faults, "Add --overwrite to make it anew."]),
        )
    if summary.get("evaluation"):
        sentences += quality(summary["evaluation"], settings["method"] == "individual")
    else:
        sentences.append("They were not tested on held-out data.")
    if (outside := summary.get("outside_grey_matter")) is not None:
        advice = " To leave those out, use --mask gm." if outside > 0.1 else ""
        sentences.append(f"{outside:.0%} of the voxels lie outside grey matter.{advice}")
    sentences += _glm(summary.get("prediction", []))
    if n_notes := len(summary["notes"]):
        sentences.append(
            f"See the {'note' if n_notes == 1 else f'{n_notes} notes'} under “What was "
            "skipped or assumed”."
        )
    return sentences
