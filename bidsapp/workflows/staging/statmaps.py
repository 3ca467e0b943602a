"""Staging statistical maps and their clusters, the same way at both levels."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import Metadata, StagedOutputs
from bidsapp.config import GlmConfig
from bidsapp.glm.arms import DESCRIPTIONS
from bidsapp.glm.clusters import clusters
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.glm.thresholds import Thresholding
from bidsapp.results.records.summaries import ArmMaps, ContrastMaps
from bidsapp.results.records.tables import Cluster
from bidsapp.workflows.staging.nodes import Nodes

DICE = (
    "Overlap of the two halves' activation maps, at the family-wise threshold (fwe) and for the "
    "top share of nodes (top). data_share is the part of each half that the GLM was given."
)
PREDICTION = (
    "Correlation of each arm's effects in one half with the unsmoothed effects of the other, with "
    "95% intervals. Rows whose contrast is n/a are means over the task contrasts."
)
VERSUS = (
    "The parcel arm against the voxel arm, averaged over the task contrasts: in effect prediction, "
    "and in the Dice of the halves' top tenth of nodes (dice_top) and of those past the "
    "family-wise threshold (dice_fwe). The paired difference has a 95% interval."
)
# The arms whose effects people report, and compare between participants.
UNSHRUNK_ARMS = "smoothed", "voxel"
_SHRUNK = " That of the adaptive arm is shrunk towards 0: report another arm's."
_EFFECT = f"Mean effect of the contrast, in SDs of the cleaned signal.{_SHRUNK}"
_PERCENT = (
    "The contrast of the conditions' peak responses to one isolated event, in percent of the "
    "node's mean signal. A participant's sidecar names each event under PercentReferenceEvent; a "
    f"regressor without one counts per unit.{_SHRUNK}"
)
_PAIR = "Which of the contrast's Pairs differs most, and is described by the other maps; 0 is none."
_CLUSTERS = "Connected groups of significant nodes, with the position of each peak in mm."
_CLUSTER_COLUMNS = ("arm", "cluster", "x", "y", "z", "peak_z", "n_nodes", "parcel")
# The table has them all; the page shows the first few.
_N_CLUSTERS_SHOWN = 10


def thresholding(settings: GlmConfig) -> Thresholding:
    return Thresholding(settings.alpha, settings.two_sided, settings.correction)


def _layers(one: StatMap) -> dict[str, tuple[np.ndarray, str]]:
    """Return the images of one arm by their `stat`, each with its description."""
    layers = {"z": (one.z, "Z score of the contrast.")}
    cuts = {"zfwe": (one.threshold, "family-wise error")}
    if one.test.correction == "fdr":
        cuts["zfdr"] = one.fdr_threshold, "false discovery rate"
    for stat, (threshold, rate) in cuts.items():
        kept = np.where(one.above(threshold), one.z, np.float32(0))
        layers[stat] = kept, f"Z scores past the threshold for the {rate}: {one.test}."
    layers["effect"] = one.effect, _EFFECT
    if one.percent is not None:
        layers["percent"] = one.percent.astype(np.float32), _PERCENT
    if one.pair is not None:
        layers["pair"] = one.pair.astype(np.float32), _PAIR
    return layers


def _stage_arm(
    products: StagedOutputs, one: StatMap, metadata: Metadata, contrast: str, arm: str, leads: bool
) -> ArmMaps:
    essential = {"z", "zfwe", "zfdr", "effect", "pair"} if leads else set()
    if arm in UNSHRUNK_ARMS:
        essential |= {"effect", "percent"}
    files = {
        stat: products.maps(values, stat, words, metadata, contrast=contrast, desc=arm)
        for stat, (values, words) in _layers(one).items()
        if stat in essential or not products.only_essential
    }
    return ArmMaps(
        threshold=float(one.chosen_threshold),
        n_active=int(one.significant.sum()),
        n_opposite=one.n_opposite,
        **files,
    )


def _cluster_table(arm: str, one: StatMap, nodes: Nodes, parcel_names: np.ndarray) -> pd.DataFrame:
    rows, peaks, labels = [], [], np.full(len(one.z), -1)
    for number, (peak, members) in enumerate(clusters(one, nodes.graph)):
        place = nodes.geometry.positions[peak]
        rows.append((arm, number + 1, *place, one.z[peak], len(members), parcel_names[peak]))
        peaks.append(peak)
        labels[members] = number
    table = pd.DataFrame(rows, columns=_CLUSTER_COLUMNS)
    if nodes.naming:
        table = table.join(nodes.naming.columns(labels, len(rows)))
    if one.pair is not None:
        table["difference"] = [one.pairs[int(one.pair[peak]) - 1] for peak in peaks]
    return table


def _stage_clusters(
    products: StagedOutputs,
    contrast: str,
    by_arm: Mapping[str, StatMap],
    nodes: Nodes,
    parcel_names: np.ndarray,
) -> pd.DataFrame:
    """Stage every arm's clusters, and return those of the leading arm."""
    tables = [_cluster_table(arm, one, nodes, parcel_names) for arm, one in by_arm.items()]
    table = pd.concat([one for one in tables if len(one)] or tables)
    products.table(table, "clusters", _CLUSTERS, extra={"contrast": contrast})
    return table[table.arm == leading_arm(by_arm)]


def stage_maps(
    products: StagedOutputs,
    maps: Maps,
    described: Mapping[str, Metadata],
    nodes: Nodes,
    parcel_names: np.ndarray,
) -> dict[str, ContrastMaps]:
    """Stage each contrast's maps and clusters.

    `described` has what the sidecars say of each contrast, with its `Expression`. `parcel_names`
    has the name of each node's parcel.
    """
    staged = {}
    tests: dict[str, Metadata] = {}
    for label, by_arm in maps.items():
        for arm, one in by_arm.items():
            test = {"Tests": len(one.tested), "Threshold": one.threshold}
            tests.setdefault(arm, {"Description": DESCRIPTIONS[arm], **test})
        thresholds = {arm: one.chosen_threshold for arm, one in by_arm.items()}
        contrast = {**described[label], "Thresholds": thresholds}
        if pairs := by_arm[leading_arm(by_arm)].pairs:
            contrast["Pairs"] = {str(number): pair for number, pair in enumerate(pairs, 1)}
        metadata = {"Contrasts": {label: contrast}, "Arms": tests}
        arms = {
            arm: _stage_arm(products, one, metadata, label, arm, leads=arm == leading_arm(by_arm))
            for arm, one in by_arm.items()
        }
        found = _stage_clusters(products, label, by_arm, nodes, parcel_names)
        staged[label] = ContrastMaps(
            expression=str(contrast["Expression"]),
            arms=arms,
            clusters=Cluster.listed(found[:_N_CLUSTERS_SHOWN].to_dict("records")),
            n_clusters=len(found),
        )
    return staged


def leading_arm(by_arm: Mapping[str, StatMap]) -> str:
    """Name the arm whose peaks a report shows."""
    return "adaptive" if "adaptive" in by_arm else next(iter(by_arm))
