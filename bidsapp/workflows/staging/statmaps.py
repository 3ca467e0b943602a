"""Staging statistical maps and their clusters, the same way at both levels."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import Metadata, StagedOutputs
from bidsapp.config import GlmConfig
from bidsapp.glm.arms import DESCRIPTIONS
from bidsapp.glm.clusters import clusters
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.glm.reliability import HEADLINE_SHARE
from bidsapp.glm.thresholds import Thresholding
from bidsapp.results.records.summaries import ArmMaps, ContrastMaps
from bidsapp.results.records.tables import Cluster
from bidsapp.workflows.staging.nodes import Nodes

# What the sidecars say of each file.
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
    f"and in the Dice of the halves' top {HEADLINE_SHARE:.0%} of nodes (dice_top) and of those "
    "past the family-wise threshold (dice_fwe). The paired difference has a 95% interval."
)
_SHRUNK = " That of the adaptive arm is shrunk towards 0: report another arm's."
_EFFECT = f"Mean effect of the contrast, in SDs of the cleaned signal.{_SHRUNK}"
_PERCENT = (
    "The contrast of the conditions' peak responses to one isolated event, in percent of the "
    "node's mean signal. A participant's sidecar names each event under PercentReferenceEvent; a "
    f"regressor without one counts per unit.{_SHRUNK}"
)
_PAIR = "Which of the contrast's Pairs differs most, and is described by the other maps; 0 is none."
_CLUSTERS = "Connected groups of significant nodes, with the position of each peak in mm."

# The arms whose effects people report, and compare between participants.
UNSHRUNK_ARMS = ("smoothed", "voxel")
# The images that `--outputs essential` keeps of the leading arm, and of the unshrunk ones.
_ESSENTIAL_IF_LEADING = ("z", "zfwe", "zfdr", "effect", "pair")
_ESSENTIAL_IF_UNSHRUNK = ("effect", "percent")
_CLUSTER_COLUMNS = ("arm", "cluster", "x", "y", "z", "peak_z", "n_nodes", "parcel")
# The table has them all; the page shows the first few.
_N_CLUSTERS_SHOWN = 10


def thresholding(settings: GlmConfig) -> Thresholding:
    """Return the test that the GLM's `settings` ask for."""
    return Thresholding(
        alpha=settings.alpha, two_sided=settings.two_sided, correction=settings.correction
    )


def leading_arm(by_arm: Mapping[str, StatMap]) -> str:
    """Name the arm whose peaks a report shows: `adaptive`, or else the first of `by_arm`."""
    if "adaptive" in by_arm:
        return "adaptive"
    return next(iter(by_arm))


def _thresholded(stat_map: StatMap, threshold: float, error_rate: str) -> tuple[np.ndarray, str]:
    """Return the (n_nodes,) z scores with 0 short of a threshold, and their description."""
    z = np.where(stat_map.above(threshold), stat_map.z, np.float32(0))
    return z, f"Z scores past the threshold for the {error_rate}: {stat_map.test}."


def _images(stat_map: StatMap) -> dict[str, tuple[np.ndarray, str]]:
    """Return the (n_nodes,) images of one arm by their `stat`, each with its description."""
    images = {"z": (stat_map.z, "Z score of the contrast.")}
    images["zfwe"] = _thresholded(stat_map, stat_map.threshold, "family-wise error")
    if stat_map.test.correction == "fdr":
        images["zfdr"] = _thresholded(stat_map, stat_map.fdr_threshold, "false discovery rate")
    images["effect"] = (stat_map.effect, _EFFECT)
    if stat_map.percent is not None:
        images["percent"] = (stat_map.percent.astype(np.float32), _PERCENT)
    if stat_map.pair is not None:
        images["pair"] = (stat_map.pair.astype(np.float32), _PAIR)
    return images


def _stage_arm(
    products: StagedOutputs,
    stat_map: StatMap,
    metadata: Metadata,
    contrast: str,
    arm: str,
    is_leading: bool,
) -> ArmMaps:
    """Stage the images of one contrast in one arm."""
    essential: set[str] = set()
    if is_leading:
        essential.update(_ESSENTIAL_IF_LEADING)
    if arm in UNSHRUNK_ARMS:
        essential.update(_ESSENTIAL_IF_UNSHRUNK)
    files = {}
    for stat, (values, description) in _images(stat_map).items():
        if products.only_essential and stat not in essential:
            continue
        files[stat] = products.maps(
            values, stat, description, metadata, contrast=contrast, desc=arm
        )
    return ArmMaps(
        threshold=float(stat_map.chosen_threshold),
        n_active=int(stat_map.significant.sum()),
        n_opposite=stat_map.n_opposite,
        **files,
    )


def _cluster_table(
    arm: str, stat_map: StatMap, nodes: Nodes, parcel_names: np.ndarray
) -> pd.DataFrame:
    """Return a row for each cluster of a map. `parcel_names` is (n_nodes,)."""
    rows = []
    peaks = []
    cluster_of_node = np.full(len(stat_map.z), -1)
    for number, (peak, members) in enumerate(clusters(stat_map, nodes.graph)):
        x, y, z = nodes.geometry.positions[peak]
        rows.append((arm, number + 1, x, y, z, stat_map.z[peak], len(members), parcel_names[peak]))
        peaks.append(peak)
        cluster_of_node[members] = number
    table = pd.DataFrame(rows, columns=_CLUSTER_COLUMNS)
    if nodes.naming:
        table = table.join(nodes.naming.columns(cluster_of_node, len(rows)))
    if stat_map.pair is not None:
        # The map numbers the pairs from 1.
        pair_numbers = [int(stat_map.pair[peak]) for peak in peaks]
        table["difference"] = [stat_map.pairs[number - 1] for number in pair_numbers]
    return table


def _stage_clusters(
    products: StagedOutputs,
    contrast: str,
    by_arm: Mapping[str, StatMap],
    nodes: Nodes,
    parcel_names: np.ndarray,
) -> pd.DataFrame:
    """Stage every arm's clusters, and return those of the leading arm."""
    tables = [
        _cluster_table(arm, stat_map, nodes, parcel_names) for arm, stat_map in by_arm.items()
    ]
    # Empty tables would change the columns' types, so they are used only for their headings.
    with_rows = [table for table in tables if len(table)]
    table = pd.concat(with_rows or tables)
    products.table(table, "clusters", _CLUSTERS, extra={"contrast": contrast})
    return table[table.arm == leading_arm(by_arm)]


def _arm_metadata(arm: str, stat_map: StatMap) -> Metadata:
    return {
        "Description": DESCRIPTIONS[arm],
        "Tests": len(stat_map.tested),
        "Threshold": stat_map.threshold,
    }


def _contrast_metadata(described: Metadata, by_arm: Mapping[str, StatMap]) -> Metadata:
    """Add each arm's threshold, and any pairs of groups, to what is said of a contrast."""
    metadata = dict(described)
    metadata["Thresholds"] = {arm: stat_map.chosen_threshold for arm, stat_map in by_arm.items()}
    pairs = by_arm[leading_arm(by_arm)].pairs
    if pairs:
        metadata["Pairs"] = {str(number): pair for number, pair in enumerate(pairs, 1)}
    return metadata


def stage_maps(
    products: StagedOutputs,
    maps: Maps,
    described: Mapping[str, Metadata],
    nodes: Nodes,
    parcel_names: np.ndarray,
) -> dict[str, ContrastMaps]:
    """Stage each contrast's maps and clusters.

    Parameters
    ----------
    products
        Stages the result's files.
    maps
        By the contrast's label, and then by arm.
    described
        By label, what the sidecars say of each contrast. It must have an `Expression`.
    nodes
        Those that the maps have values for.
    parcel_names : (n_nodes,) array
        The name of each node's parcel, for the table of clusters.

    Returns
    -------
    dict
        What the summary keeps of each contrast, by its label.
    """
    staged = {}
    # The sidecars describe each arm once, by the first contrast that has it.
    arm_metadata: dict[str, Metadata] = {}
    for label, by_arm in maps.items():
        for arm, stat_map in by_arm.items():
            if arm not in arm_metadata:
                arm_metadata[arm] = _arm_metadata(arm, stat_map)
        contrast_metadata = _contrast_metadata(described[label], by_arm)
        metadata = {"Contrasts": {label: contrast_metadata}, "Arms": arm_metadata}

        arms = {}
        for arm, stat_map in by_arm.items():
            is_leading = arm == leading_arm(by_arm)
            arms[arm] = _stage_arm(products, stat_map, metadata, label, arm, is_leading)
        leading_clusters = _stage_clusters(products, label, by_arm, nodes, parcel_names)
        shown = leading_clusters[:_N_CLUSTERS_SHOWN].to_dict("records")
        staged[label] = ContrastMaps(
            expression=str(contrast_metadata["Expression"]),
            arms=arms,
            clusters=Cluster.listed(shown),
            n_clusters=len(leading_clusters),
        )
    return staged
