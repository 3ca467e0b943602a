"""A result in plain words. A win or a loss is claimed only where its 95% interval excludes 0."""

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


def _against(ours: dict, others: dict[str, dict], names: tuple[str, ...], real: bool) -> str:
    """Compare with the best of some versions of Ward. A win needs a lead over each of them."""
    name = max(names, key=lambda one: others[one]["dcbc"])
    rival = others[name]
    if real and all(direction(others[one], "dcbc_lead") > 0 for one in names):
        claim = "Their boundaries hold in new data better than"
    elif direction(rival, "dcbc_lead") < 0 and direction(rival, "dcbc") > 0:
        claim = "Their boundaries hold in new data worse than"
    else:
        claim = "There is no evidence that their boundaries differ in quality from"
    return (
        f"{claim} {WARDS[name]}: held-out DCBC is {ours['dcbc']:.3f} against {rival['dcbc']:.3f}, "
        "a "
        f"difference of {_with_interval(rival, 'dcbc_lead', '+.3f')}."
    )


def _boundaries(ours: dict, others: dict[str, dict]) -> list[str]:
    if ours["dcbc"] is None:
        return ["With one parcel there are no boundaries to test."]
    real = direction(ours, "dcbc") > 0 and direction(others["random"], "dcbc_lead") > 0
    sentences = [
        _against(ours, others, ("ward", "ward4mm"), real),
        _against(ours, others, ("ward+moves",), real),
    ]
    if not real:
        sentences.append(
            "Caution: there is no evidence that they follow the data. Random parcels have a DCBC "
            f"of {others['random']['dcbc']:.3f}, and these are no better than random beyond "
            "chance."
        )
    if atlas := others.get("atlas"):
        words = (
            "There is no evidence that adapting changed",
            "Adapting raised",
            "Adapting lowered",
        )
        sentences.append(
            f"{words[direction(atlas, 'dcbc_lead')]} the atlas's DCBC of {atlas['dcbc']:.3f}: the "
            f"difference is {_with_interval(atlas, 'dcbc_lead', '+.3f')}."
        )
    return sentences


def quality(rows: list[dict], shares_an_atlas: bool) -> list[str]:
    ours, others = rows[0], {row["parcellation"]: row for row in rows[1:]}
    if "dcbc" not in ours:
        return [_EARLIER]
    sentences, key = _boundaries(ours, others), "adjusted_rand"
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
    best, width = rows[arm], best_smoothing(scores)
    if direction(best, "effect_prediction") <= 0:
        return [
            "In the GLM, there is no evidence that any arm predicts the effects of held-out "
            "data, so none is recommended. The highest correlation is "
            f"{_with_interval(best, 'effect_prediction')}."
        ]
    words = ("There is no evidence that it differs from", "It is better than", "It is worse than")
    sentences = [
        f"In the GLM, use the {arm} arm ({_ARM_NAMES[arm]}): it predicts held-out effects best, "
        f"with a correlation of {scores[arm]:.3f} against {scores['voxel']:.3f} for single nodes. "
        f"{words[direction(best, 'lead_over_smoothing')]} the best smoothing "
        f"({width.removeprefix('smoothing')[:-2]} mm, {scores[width]:.3f}): the difference is "
        f"{_with_interval(best, 'lead_over_smoothing', '+.3f')}."
    ]
    if arm == "adaptive" and RANDOM_CONTROL in scores:
        sentences[0] += f" With random parcels, this arm gives {scores[RANDOM_CONTROL]:.3f}."
    return sentences


def verdict(record: dict[str, Any]) -> list[str]:
    summary, settings = record["Summary"], record["Settings"]
    unit = {"volume": "voxels", "surface": "vertices", "cifti": "grayordinates"}[summary["kind"]]
    origin = (
        "as requested"
        if settings.get("n_parcels") == summary["n_parcels"]
        else "a number chosen from the data"
    )
    if settings["method"] == "individual":
        origin = "those of the atlas"
    group = f" of {len(summary['participants'])} participants" if "participants" in summary else ""
    smallest, median, largest = summary["sizes"]
    sentences = [
        f"{summary['n_nodes']:,} {unit}{group} were divided into {summary['n_parcels']:,} parcels "
        f"({origin}), of {smallest:,.0f} to {largest:,.0f} {unit} (median {median:,.0f})."
    ]
    if summary.get("evaluation"):
        sentences += quality(summary["evaluation"], settings["method"] == "individual")
    else:
        sentences.append("They were not tested on held-out data.")
    if (outside := summary.get("outside_grey_matter")) is not None:
        advice = " To leave those out, use --mask gm." if outside > 0.1 else ""
        sentences.append(f"{outside:.0%} of the voxels lie outside grey matter.{advice}")
    if summary["n_samples"] > 1:
        sentences.append(
            f"Mean stability is {summary['stability']:.2f}, where 1 means that every sample agrees."
        )
    sentences += _glm(summary.get("prediction", []))
    if n_notes := len(summary["notes"]):
        sentences.append(
            f"See the {'note' if n_notes == 1 else f'{n_notes} notes'} under “What was "
            "skipped or assumed”."
        )
    return sentences
