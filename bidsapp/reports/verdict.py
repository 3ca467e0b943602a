"""A result in plain words. A win or a loss is claimed only where its 95% interval excludes 0."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from bidsapp.evaluation.comparison import WARDS
from bidsapp.glm.reliability import RANDOM_CONTROL, best_smoothing

_ARM_NAMES = {
    "voxel": "single nodes",
    "smoothed": "smoothed nodes",
    "parcel": "parcel means",
    "ensemble": "the ensemble of parcellations",
    "posterior": "posterior time courses",
    "adaptive": "partial pooling",
}
_CLAIMS = (
    "There is no evidence that their boundaries differ in quality from",
    "Their boundaries hold in new data better than",
    "Their boundaries hold in new data worse than",
)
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
class Boundaries:
    """The result's row of the evaluation, and the yardsticks' by name."""

    ours: dict
    others: dict[str, dict]

    @classmethod
    def of(cls, summary: dict[str, Any]) -> "Boundaries | None":
        """Return None for a result whose boundaries were not tested, or that has none."""
        if not (rows := summary.get("evaluation")) or any(row.get("dcbc") is None for row in rows):
            return None
        return cls(rows[0], {row["parcellation"]: row for row in rows[1:]})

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

    def _standing(self, *names: str) -> tuple[str, int]:
        """Return the best of some versions of Ward, and our sign. A win needs a lead over each."""
        name = max(names, key=lambda one: self.others[one][self.key] or 0)
        if self.are_real and all(self.lead(one) > 0 for one in names):
            return name, 1
        return name, -(self.lead(name) < 0 and direction(self.others[name], self.key) > 0)

    @property
    def versus_ward(self) -> int:
        return self._standing("ward", "ward4mm")[1]

    def against(self, *names: str) -> str:
        name, sign = self._standing(*names)
        rival, claim = self.others[name], _CLAIMS[sign]
        return (
            f"{claim} {WARDS[name]}: held-out {self.name} is {self.ours[self.key]:.3f} against "
            f"{rival[self.key]:.3f}, a difference of {self.difference(name)}."
        )

    def sentences(self) -> Iterator[str]:
        if any(row[self.key] is None for row in (self.ours, *self.others.values())):
            yield "There are no boundaries to test."
            return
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
        yield self.against("ward", "ward4mm")
        yield self.against("ward+moves")
        if not self.are_real:
            yield (
                "Caution: there is no evidence that they follow the data. Random parcels have a "
                f"{self.name} of {self.others['random'][self.key]:.3f}, and these are no better "
                "than random beyond chance."
            )


def quality(rows: list[dict], shares_an_atlas: bool) -> list[str]:
    ours, others = rows[0], {row["parcellation"]: row for row in rows[1:]}
    if "dcbc" not in ours:
        return [_EARLIER]
    sentences, key = list(Boundaries(ours, others).sentences()), "adjusted_rand"
    if shares_an_atlas:
        sentences.append(
            "Ward is free to put its parcels anywhere, while an atlas's must mean the same in "
            "everyone. Both halves start from the atlas, so their agreement proves nothing."
        )
    elif ours["dcbc"] is not None:
        less = f"{'less' if ours[key] < others['random'][key] else 'more'} than random parcels do"
        sentences.append(
            f"The two halves' parcels agree {less}: adjusted Rand index {ours[key]:.2f}, against "
            f"{others['ward'][key]:.2f} for Ward and {others['random'][key]:.2f} for random "
            "parcels."
        )
    return sentences


def glm_verdict(prediction: list[dict]) -> list[str]:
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


def unit_of(summary: dict[str, Any]) -> str:
    return {"volume": "voxels", "surface": "vertices", "cifti": "grayordinates"}[summary["kind"]]


def origin_of_count(summary: dict[str, Any], settings: dict[str, Any]) -> str:
    if size := settings.get("parcel_size"):
        return f"about {size:g} mm wide, as requested"
    is_requested = settings.get("n_parcels") == summary["n_parcels"]
    return "as requested" if is_requested else "a number chosen from the data"


def verdict(record: dict[str, Any]) -> list[str]:
    """Say how the parcels compare with their yardsticks."""
    rows = record["Summary"].get("evaluation")
    return quality(rows, record["Settings"]["method"] == "individual") if rows else []
