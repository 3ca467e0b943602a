"""Every method on the real data: parcels learned on one half, and scored on the other."""

import os
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, timed
from bidsapp import parcellate
from bidsapp.cli.configure import parse
from bidsapp.evaluation.agreement import agreement
from bidsapp.evaluation.fit import goodness_of_fit
from bidsapp.graph.adjacency import Graph
from bidsapp.models.atlas.consensus import build_consensus, coarsen
from bidsapp.models.registry import METHODS
from bidsapp.workflows import batch
from bidsapp.workflows.participant.job import ParticipantJob


class NoDataError(Exception):
    pass


def planned(folder: str, *flags: str) -> ParticipantJob:
    """Plan a participant of the real data, as the command would."""
    root = Path(os.environ.get("BAYESPARC_TEST_DATA", "../shared/data"), folder)
    if not root.is_dir():
        raise NoDataError
    config, subjects = batch.prepare(parse([str(root), "unused", "participant", *flags])[0])
    return batch.plan_jobs(config, subjects, batch.Outcome())[0]


def rest_halves() -> tuple[list[np.ndarray], Graph]:
    data = planned("rest", "--denoise-strategy", "none").load()
    return [half.arrays[0] for half in data.halves()], data.graph


def _scores(labels: list[np.ndarray], halves: list[list[np.ndarray]]) -> Row:
    held_out = [
        goodness_of_fit(one, half)["explained_variance"]
        for one, half in zip(labels, halves[::-1], strict=True)
    ]
    counts = "/".join(dict.fromkeys(str(one.max() + 1) for one in labels))
    return {
        "parcels": counts,
        "held-out variance, %": 100 * np.mean(held_out),
        "split-half AMI": agreement(*labels)["ami"],
    }


def _row(
    halves: list[list[np.ndarray]], graph: Graph, method: str, seed: int = 0, **options: object
) -> Row:
    runs = [
        timed(
            parcellate, half, graph.matrix(), method, n_jobs=2, random_state=2 * seed + n, **options
        )
        for n, half in enumerate(halves)
    ]
    return {"": method} | _scores([fit.labels for _, fit in runs], halves) | {"seconds": runs[1][0]}


def _all_methods(
    halves: list[list[np.ndarray]], graph: Graph, n_parcels: int, t_r: float
) -> list[Row]:
    rows = [
        _row(halves, graph, name, n_parcels=n_parcels, t_r=t_r)
        for name in METHODS
        if name != "gmm-full"
    ]
    inferred = [parcellate(half, graph.matrix(), t_r=t_r, n_jobs=2) for half in halves]
    ward = [
        parcellate(half, graph.matrix(), "ward", n_parcels=fit.n_parcels)
        for half, fit in zip(halves, inferred, strict=True)
    ]
    pairs = (("caesar, K inferred", inferred), ("ward, the same K", ward))
    return rows + [
        {"": name} | _scores([fit.labels for fit in fits], halves) for name, fits in pairs
    ]


def rest() -> list[Row]:
    """rest, halves in time"""
    halves, graph = rest_halves()
    return _all_methods([[half] for half in halves], graph, 200, 1.4)


def haxby() -> list[Row]:
    """haxby, odd against even runs"""
    data = planned("haxby/derivatives/fmriprep", "--no-glm").load()
    return _all_methods([half.arrays for half in data.halves()], data.graph, 30, 2.5)


def samplers() -> list[Row]:
    """independent chains and population Monte Carlo on rest, K=200, mean of 3 seeds"""
    halves, graph = rest_halves()
    rows = []
    for sampler in ("independent", "population"):
        options = {"n_parcels": 200, "t_r": 1.4, "sampler": sampler}
        runs = [_row([[h] for h in halves], graph, "caesar", seed, **options) for seed in range(3)]
        rows.append(
            {"": sampler} | {key: np.mean([run[key] for run in runs]) for key in list(runs[0])[2:]}
        )
    return rows


def atlases() -> list[Row]:
    """thirds of each half of rest as stand-in participants"""
    halves, graph = rest_halves()
    thirds, adjacency = [np.array_split(half, 3, axis=1) for half in halves], graph.matrix()
    fits = [[parcellate(part, adjacency, t_r=1.4, n_jobs=2) for part in group] for group in thirds]
    atlas = [build_consensus([fit.samples for fit in group], graph, 200) for group in fits]
    given = [parcellate(group[0], adjacency, n_parcels=200, t_r=1.4).labels for group in thirds]
    outcomes = {
        "consensus": [one.labels for one in atlas],
        "ward on the concatenation": [
            parcellate(group, adjacency, "ward", n_parcels=200).labels for group in thirds
        ],
        "consensus, coarsened": [
            coarsen(one, graph, [(fit.labels, fit.timecourses) for fit in group], 50).labels
            for one, group in zip(atlas, fits, strict=True)
        ],
        "ward, as coarse": [
            parcellate(group, adjacency, "ward", n_parcels=50).labels for group in thirds
        ],
        "atlas from the first third": given,
        "that atlas, adapted to the other two": [
            parcellate(group[1:], adjacency, atlas=labels).labels
            for group, labels in zip(thirds, given, strict=True)
        ],
    }
    return [
        {"": name} | _scores(labels, [[half] for half in halves])
        for name, labels in outcomes.items()
    ]
