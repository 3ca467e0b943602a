"""A result in plain words: wins and losses alike."""

from typing import Any

import numpy as np

from bidsapp.glm.reliability import HEADLINE_SHARE

# Differences smaller than these are called a tie.
_VARIANCE_MARGIN, _AMI_MARGIN, _DICE_MARGIN = 0.002, 0.01, 0.02
_ARM_NAMES = {
    "voxel": "voxels",
    "smoothed": "smoothed voxels",
    "parcel": "parcels",
    "ensemble": "the ensemble of parcellations",
    "posterior": "posterior time courses",
}


def _compared(ours: float, theirs: float, margin: float, words: tuple[str, str, str]) -> str:
    return words[0] if ours > theirs + margin else words[2] if ours < theirs - margin else words[1]


def _quality(rows: list[dict]) -> list[str]:
    ours, ward, chance, *others = rows
    key = "explained_variance"
    fit = _compared(
        ours[key], ward[key], _VARIANCE_MARGIN, ("better than", "about as well as", "worse than")
    )
    repeat = _compared(
        ours["ami"], ward["ami"], _AMI_MARGIN, ("more than", "about as much as", "less than")
    )
    sentences = [
        f"They describe held-out data {fit} Ward's parcels: {ours[key]:.1%} of the variance, "
        f"against {ward[key]:.1%} for Ward and {chance[key]:.1%} for random parcels.",
        f"The two halves' parcels agree {repeat} Ward's do: AMI {ours['ami']:.2f}, against "
        f"{ward['ami']:.2f} for Ward and {chance['ami']:.2f} for random parcels.",
    ]
    sentences += [f"The {row['parcellation']} as given explains {row[key]:.1%}." for row in others]
    if ours[key] <= chance[key] + _VARIANCE_MARGIN:
        sentences.append("Caution: these parcels fit new data no better than random ones do.")
    return sentences


def _glm(dice: list[dict]) -> list[str]:
    by_arm: dict[str, list[float]] = {}
    for row in dice:
        if (row["data"], row["threshold"]) == ("all", "top") and np.isclose(
            row["active_share"], HEADLINE_SHARE
        ):
            by_arm.setdefault(row["arm"], []).append(row["dice"])
    if not by_arm:
        return []
    mean = {arm: float(np.mean(values)) for arm, values in by_arm.items()}
    words = ("more reliable than", "about as reliable as", "less reliable than")
    against = [
        f"{_compared(mean['parcel'], mean[other], _DICE_MARGIN, words)} {_ARM_NAMES[other]}"
        for other in ("voxel", "smoothed")
    ]
    scores = ", ".join(f"{value:.2f} for {_ARM_NAMES[arm]}" for arm, value in mean.items())
    over = f", averaged over {len(by_arm['voxel'])} contrasts" if len(by_arm["voxel"]) > 1 else ""
    return [
        f"In the GLM, parcels are {against[0]}, and {against[1]}. Split-half Dice of the "
        f"top 10%{over}: {scores}."
    ]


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
        sentences += _quality(summary["evaluation"])
    else:
        sentences.append("They were not tested on held-out data.")
    if summary["n_samples"] > 1:
        sentences.append(
            f"Mean stability is {summary['stability']:.2f}, where 1 means that every sample agrees."
        )
    sentences += _glm(summary.get("dice", []))
    if n_notes := len(summary["notes"]):
        sentences.append(
            f"See the {'note' if n_notes == 1 else f'{n_notes} notes'} under “What was "
            "skipped or assumed”."
        )
    return sentences
