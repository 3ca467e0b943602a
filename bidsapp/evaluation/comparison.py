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
# Ward's parcels are made from a copy of the data. This many float32 values are 128 MB.
_WARD_VALUES = 2**25
# However many nodes there are, the copy keeps this many columns, so as not to handicap Ward.
_FEWEST_WARD_COLUMNS = 384
# Principal components are found from this many sampled rows for each, which bounds that copy too.
_ROWS_PER_COMPONENT = 12


@dataclass(frozen=True)
class Half:
    """One half of the data.

    Attributes
    ----------
    training, runs : lists of nodes × columns arrays
        What the baselines are fitted to, and what parcels are scored on. They differ only where a
        group's data had to be reduced.
    correlations : participants × pairs array
        Of the pairs of nodes in `Geometry.pairs`.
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
        """Describe one participant's half: z-scored `runs`, whose pairs `geometry` gives."""
        correlations = geometry.pairs.correlations(runs)[None]
        return cls(training=runs, runs=runs, correlations=correlations, z_maps=z_maps)


def ward_width(n_nodes: int) -> int:
    """Return the most columns that Ward's parcels of `n_nodes` nodes are made from."""
    return max(_WARD_VALUES // n_nodes, _FEWEST_WARD_COLUMNS)


def _joined(runs: Sequence[np.ndarray]) -> np.ndarray:
    """Put nodes × volumes runs side by side; if they are long, take their principal components."""
    n_nodes = len(runs[0])
    width = ward_width(n_nodes)
    stops = np.cumsum([run.shape[1] for run in runs])
    if stops[-1] <= width:
        return np.hstack(runs, dtype=np.float32)
    sampled_rows = sample_rows(n_nodes, _ROWS_PER_COMPONENT * width)
    sample = np.hstack([run[sampled_rows] for run in runs], dtype=np.float32)
    _, patterns = main_patterns(sample, width, n_passes=1)
    axes_by_run = np.split(patterns.T, stops[:-1])
    joined = np.empty((n_nodes, width), np.float32)
    for rows in row_chunks(n_nodes, width):
        joined[rows] = sum(run[rows] @ axes for run, axes in zip(runs, axes_by_run, strict=True))
    return joined


def baselines(half: Half, geometry: Geometry, n_parcels: int, seed: int) -> dict[str, np.ndarray]:
    """Return the baselines by name: Ward's parcels in three versions, and random compact ones.

    Parameters
    ----------
    half
        Its `training` data are parcellated.
    geometry
        The space of the nodes.
    n_parcels
        The number that each baseline is asked for.
    seed
        For the random parcels.

    Returns
    -------
    dict of (n_nodes,) arrays
    """
    graph = geometry.graph
    data = _joined(half.training)
    # `ward_tree` may overwrite its input, so it gets a working copy, which serves both fits.
    working = unit_rows(geometry.smoother(WARD_FWHM)(data.copy()))
    smoothed_ward = ward_tree(working, graph, n_clusters=n_parcels).cut(n_parcels)
    working[:] = data
    ward = ward_tree(working, graph, n_clusters=n_parcels).cut(n_parcels)
    del working
    return {
        "ward": ward,
        "random": random_parcels(graph, n_parcels, np.random.default_rng(seed)),
        "ward+moves": Posterior.plain(Features.assumed(data), graph).optimised(ward),
        "ward4mm": smoothed_ward,
    }


def _crossed(labels: Sequence[np.ndarray], halves: Sequence[Half]) -> list[tuple[np.ndarray, Half]]:
    """Pair each half's (n_nodes,) labels with the other half's data."""
    return list(zip(labels, halves[::-1], strict=True))


def held_out_dcbc(
    labels: Sequence[np.ndarray],
    halves: Sequence[Half],
    geometry: Geometry,
    measure: str = "local_dcbc",
) -> np.ndarray:
    """Score each half's labels on the participants of the other.

    Parameters
    ----------
    labels : two (n_nodes,) arrays
        The parcels that were learned on each half.
    halves
        The two halves, in the same order.
    geometry
        The space of the nodes.
    measure
        `dcbc` or `local_dcbc`.

    Returns
    -------
    (n_scores, 1 + n_blocks) array
        For each half and participant, the measure and then its value without each block.
    """
    score = MEASURES[measure]
    rows = []
    for half_labels, held_out in _crossed(labels, halves):
        for correlations in held_out.correlations:
            rows.append(score(half_labels, geometry.pairs, correlations, geometry.blocks))
    return np.array(rows)


def interval(scores: np.ndarray) -> Interval:
    """Take the wider interval: from blocks of space, or from participants if there are enough.

    `scores` are as `held_out_dcbc` returns them.
    """
    intervals = [jackknife(scores.mean(axis=0))]
    if len(scores) >= _FEWEST_TO_RESAMPLE:
        intervals.append(over_participants(scores[:, 0]))
    return min(intervals, key=lambda candidate: candidate.low)


def _fit_and_sizes(labels: Sequence[np.ndarray], halves: Sequence[Half]) -> dict[str, float]:
    """Return the held-out fit, the agreement and the sizes of two halves' (n_nodes,) labels."""
    first_fit, second_fit = (
        goodness_of_fit(half_labels, held_out.runs)
        for half_labels, held_out in _crossed(labels, halves)
    )
    mean_fit = {name: (first_fit[name] + second_fit[name]) / 2 for name in first_fit}
    sizes = np.concatenate([np.bincount(half_labels) for half_labels in labels])
    sizes = sizes[sizes > 0]
    return {
        "n_parcels": len(sizes) / 2,
        **mean_fit,
        **agreement(*labels),
        "smallest_size": int(sizes.min()),
        "median_size": float(np.median(sizes)),
        "largest_size": int(sizes.max()),
    }


def _task_columns(labels: Sequence[np.ndarray], halves: Sequence[Half]) -> dict[str, float]:
    """Return the held-out task inhomogeneity of two halves' labels, if both halves have maps."""
    values = []
    for half_labels, held_out in _crossed(labels, halves):
        if held_out.z_maps is None:
            return {}
        values.append(task_inhomogeneity(half_labels, held_out.z_maps))
    return {"task_inhomogeneity": float(np.mean(values))}


def compare_halves(
    name: str,
    labels: Sequence[np.ndarray],
    halves: Sequence[Half],
    geometry: Geometry,
    seed: int,
    references: dict[str, np.ndarray] | None = None,
) -> list[dict]:
    """Score the two halves' parcels, and then each baseline with the same numbers of parcels.

    Parameters
    ----------
    name
        What the result's row is called.
    labels : two (n_nodes,) arrays
        The parcels that were learned on each half.
    halves
        The two halves, in the same order.
    geometry
        The space of the nodes.
    seed
        For the random parcels.
    references : dict of (n_nodes,) arrays, optional
        Fixed parcellations to score too.

    Returns
    -------
    A row for the result, and then one for each baseline and reference. Their columns that hold
    `_lead` are the result's score less the row's.
    """
    counts = [len(np.unique(half_labels)) for half_labels in labels]
    first, second = map_threads(baselines, halves, [geometry] * 2, counts, [seed + 1, seed + 2])
    others = {baseline: [first[baseline], second[baseline]] for baseline in first}
    if references:
        for reference, fixed_labels in references.items():
            others[reference] = [fixed_labels, fixed_labels]
    names = [name, *others]
    candidates = [labels, *others.values()]

    coefficients = {}
    for measure in MEASURES:
        score = partial(held_out_dcbc, halves=halves, geometry=geometry, measure=measure)
        coefficients[measure] = map_threads(score, candidates)
    fits_and_sizes = map_threads(partial(_fit_and_sizes, halves=halves), candidates)

    rows: list[dict] = []
    for number, candidate in enumerate(candidates):
        is_baseline = number > 0
        row = {
            "parcellation": names[number],
            "role": "yardstick" if is_baseline else "result",
            **fits_and_sizes[number],
        }
        for measure, scores in coefficients.items():
            row |= interval(scores[number]).columns(measure)
            if is_baseline:
                row |= interval(scores[0] - scores[number]).columns(f"{measure}_lead")
        row |= _task_columns(candidate, halves)
        rows.append(row)
    return rows


def dcbc_by_count(path: Iterable[np.ndarray], held_out: Half, geometry: Geometry) -> list[dict]:
    """Score parcellations of one participant's half on the other, with a row for each.

    Parameters
    ----------
    path : (n_nodes,) arrays
        Labels with several numbers of parcels.
    held_out
        The half that they were not learned on.
    geometry
        The space of the nodes.
    """
    rows = []
    for labels in path:
        row: dict[str, float] = {"n_parcels": count_parcels(labels)}
        for name, measure in MEASURES.items():
            scores = measure(labels, geometry.pairs, held_out.correlations[0], geometry.blocks)
            row |= jackknife(scores).columns(name)
        rows.append(row)
    return rows
