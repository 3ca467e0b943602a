"""A parcellation beside Ward's and a random one, learned on one half and tested on the other."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bidsapp.arrays import main_patterns, row_chunks, sample_rows, unit_rows
from bidsapp.evaluation.agreement import agreement
from bidsapp.evaluation.dcbc import MEASURES
from bidsapp.evaluation.fit import goodness_of_fit, task_inhomogeneity
from bidsapp.evaluation.geometry import Geometry
from bidsapp.evaluation.uncertainty import Interval, jackknife, over_participants
from bidsapp.graph.agglomerate import ward_tree
from bidsapp.graph.labels import count_parcels, random_parcels
from bidsapp.models.default.posterior import Posterior
from bidsapp.models.likelihoods.features import Features
from bidsapp.runtime import map_threads

# nilearn's `Parcellations` smooths by this much unless told otherwise.
WARD_FWHM = 4.0
WARDS = {
    "ward": "Ward's",
    "ward+moves": "Ward's after our boundary moves",
    "ward4mm": f"Ward's on data smoothed by {WARD_FWHM:g} mm",
}
# With fewer participants than this, their spread says too little to widen an interval by.
_FEWEST_TO_RESAMPLE = 6


@dataclass(frozen=True)
class Half:
    """One half of the data.

    Attributes
    ----------
    training, runs : lists of nodes × columns arrays
        What the yardsticks are fitted to, and what parcels are scored on. They differ only where a
        group's data had to be reduced.
    correlations : participants × pairs array
    z_maps : nodes × contrasts array, optional
        From the GLM on single nodes.
    """

    training: Sequence[np.ndarray]
    runs: Sequence[np.ndarray]
    correlations: np.ndarray
    z_maps: np.ndarray | None = None

    @classmethod
    def of(
        cls, runs: Sequence[np.ndarray], geometry: Geometry, z_maps: np.ndarray | None = None
    ) -> "Half":
        return cls(runs, runs, geometry.pairs.correlations(runs)[None], z_maps)


def ward_width(n_nodes: int) -> int:
    """Return the most columns that Ward's parcels are made from: 128 MB, if that holds enough."""
    return max(2**25 // n_nodes, 384)


def _joined(runs: Sequence[np.ndarray]) -> np.ndarray:
    """Put runs side by side; if they are long, take their principal components."""
    width, stops = ward_width(len(runs[0])), np.cumsum([run.shape[1] for run in runs])
    if stops[-1] <= width:
        return np.hstack(runs, dtype=np.float32)
    sample = np.hstack([run[sample_rows(len(run), 12 * width)] for run in runs], dtype=np.float32)
    axes = np.split(main_patterns(sample, width, n_passes=1)[1].T, stops[:-1])
    joined = np.empty((len(runs[0]), width), np.float32)
    for rows in row_chunks(*joined.shape):
        joined[rows] = sum(run[rows] @ own for run, own in zip(runs, axes, strict=True))
    return joined


def yardsticks(half: Half, geometry: Geometry, n_parcels: int, seed: int) -> dict[str, np.ndarray]:
    """Return Ward's parcels in three versions, and random compact ones."""
    graph, data = geometry.graph, _joined(half.training)
    smoothed = unit_rows(geometry.smoother(WARD_FWHM)(data.copy()))
    on_smoothed = ward_tree(smoothed, graph, n_clusters=n_parcels).cut(n_parcels)
    smoothed[:] = data
    ward = ward_tree(smoothed, graph, n_clusters=n_parcels).cut(n_parcels)
    del smoothed
    return {
        "ward": ward,
        "random": random_parcels(graph, n_parcels, np.random.default_rng(seed)),
        "ward+moves": Posterior.plain(Features.assumed(data), graph).optimised(ward),
        "ward4mm": on_smoothed,
    }


def held_out_dcbc(
    labels: Sequence[np.ndarray],
    halves: Sequence[Half],
    geometry: Geometry,
    measure: str = "local_dcbc",
) -> np.ndarray:
    """Score each half's labels on the other's participants; a row of the measure for each."""
    return np.array(
        [
            MEASURES[measure](ours, geometry.pairs, correlations, geometry.blocks)
            for ours, other in zip(labels, halves[::-1], strict=True)
            for correlations in other.correlations
        ]
    )


def interval(scores: np.ndarray) -> Interval:
    """Take the wider interval: from blocks of space, or from participants if there are enough."""
    intervals = [jackknife(scores.mean(axis=0))]
    if len(scores) >= _FEWEST_TO_RESAMPLE:
        intervals.append(over_participants(scores[:, 0]))
    return min(intervals, key=lambda one: one.low)


def _scores(labels: Sequence[np.ndarray], halves: Sequence[Half]) -> dict[str, float]:
    held_out = [
        goodness_of_fit(ours, other.runs) for ours, other in zip(labels, halves[::-1], strict=True)
    ]
    sizes = np.concatenate([np.bincount(one) for one in labels])
    sizes = sizes[sizes > 0]
    return {
        "n_parcels": len(sizes) / 2,
        **{name: (held_out[0][name] + held_out[1][name]) / 2 for name in held_out[0]},
        **agreement(*labels),
        "smallest_size": int(sizes.min()),
        "median_size": float(np.median(sizes)),
        "largest_size": int(sizes.max()),
    }


def compare_halves(
    name: str,
    labels: Sequence[np.ndarray],
    halves: Sequence[Half],
    geometry: Geometry,
    seed: int,
    references: dict[str, np.ndarray] | None = None,
) -> list[dict]:
    """Score the two halves' `labels`, then each yardstick with the same numbers of parcels.

    `references` are fixed parcellations to score too. `_lead` is the result's over a row's.
    """
    counts = [len(np.unique(ours)) for ours in labels]
    first, second = map_threads(yardsticks, halves, [geometry] * 2, counts, [seed + 1, seed + 2])
    others = {other: [first[other], second[other]] for other in first}
    others |= {other: [fixed] * 2 for other, fixed in (references or {}).items()}
    candidates = [labels, *others.values()]
    coefficients = {
        measure: map_threads(
            partial(held_out_dcbc, halves=halves, geometry=geometry, measure=measure), candidates
        )
        for measure in MEASURES
    }
    rows: list[dict] = []
    described = map_threads(partial(_scores, halves=halves), candidates)
    for number, (title, pair) in enumerate(zip([name, *others], candidates, strict=True)):
        row = {
            "parcellation": title,
            "role": "yardstick" if rows else "result",
            **described[number],
        }
        for measure, scores in coefficients.items():
            row |= interval(scores[number]).columns(measure)
            row |= interval(scores[0] - scores[number]).columns(f"{measure}_lead") if rows else {}
        maps = [half.z_maps for half in halves[::-1] if half.z_maps is not None]
        if len(maps) == 2:
            row["task_inhomogeneity"] = float(np.mean(list(map(task_inhomogeneity, pair, maps))))
        rows.append(row)
    return rows


def dcbc_by_count(path: Iterable[np.ndarray], held_out: Half, geometry: Geometry) -> list[dict]:
    """Score parcellations of one half at several scales on the other."""
    rows: list[dict] = []
    for labels in path:
        rows.append({"n_parcels": count_parcels(labels)})
        for name, measure in MEASURES.items():
            scores = measure(labels, geometry.pairs, held_out.correlations[0], geometry.blocks)
            rows[-1] |= jackknife(scores).columns(name)
    return rows
