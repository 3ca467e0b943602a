"""Group atlases, and participants' parcels under them."""

import runpy
import time
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from benchmarks.datasets import data_path, real
from benchmarks.harness import Row, isolated
from bidsapp import group_atlas, parcellate
from bidsapp.bids.atlases.atlas import read_atlas
from bidsapp.evaluation.agreement import agreement
from bidsapp.evaluation.comparison import Half, held_out_dcbc
from bidsapp.graph.adjacency import lattice
from bidsapp.graph.labels import random_parcels, spread_labels
from bidsapp.images.files import open_grid, read_map
from bidsapp.images.geometry import geometry_of
from bidsapp.models.atlas.consensus import build_consensus
from bidsapp.models.core.runs import Run
from bidsapp.simulate.parcels import displaced, noise_field, parcel_series


def cerebellum() -> list[Row]:
    """cerebellum, K=32: an atlas from six participants, on halves of the other six, both ways"""
    grid = open_grid([data_path("cerebellum/mask.nii.gz")])
    sites = np.flatnonzero(read_map(grid))
    geometry, scores = geometry_of(grid, sites, grid.graph(sites)), defaultdict(list)
    stored = np.full(grid.image.shape, -1)
    stored[grid.image.get_fdata() > 0] = np.arange(len(sites))
    order, adjacency = stored.ravel("F")[grid.file_order()[sites]], geometry.graph.matrix()
    people = [
        [Run.standardised(half[order]).rows() for half in np.load(path)]
        for path in sorted(data_path("cerebellum").glob("sub-*.npy"))
    ]
    peer = runpy.run_path(str(data_path("../yardsticks.py")))["hierarchical_baseline"]
    for training, tested in ((people[:6], people[6:]), (people[6:], people[:6])):
        start = build_consensus(
            [parcellate(one, adjacency, n_parcels=32, n_jobs=2).samples for one in training],
            geometry.graph,
            32,
        ).labels
        atlas = group_atlas(training, adjacency, start=start, n_jobs=2)
        baseline = peer(np.array(training), start, adjacency)
        for halves in tested:
            outcomes = {
                "the consensus, unchanged": [start] * 2,
                "the learned atlas, unchanged": [atlas.labels] * 2,
                "the participant alone": [
                    parcellate(half, adjacency, n_parcels=32, n_jobs=2).labels for half in halves
                ],
                "a plain hierarchical baseline": list(map(baseline, halves)),
                "the learned atlas, adapted": [
                    parcellate(half, adjacency, atlas=atlas).labels for half in halves
                ],
            }
            held_out = [Half.of([half], geometry) for half in halves]
            for name, labels in outcomes.items():
                scores[name].append(held_out_dcbc(labels, held_out, geometry)[:, 0].mean())
    return [{"": name, "DCBC": np.mean(values)} for name, values in scores.items()]


def schaefer() -> list[Row]:
    """Schaefer 400 on the halves of rest, and on smooth noise"""
    one, path = real("rest"), data_path("schaefer/lh.Schaefer2018_400Parcels_7Networks_order.annot")
    graph, rng = one.data.graph, np.random.default_rng(0)
    rows = read_atlas(path, one.job.plan.grid, one.data.sites, []).rows[one.data.sites]
    atlas = spread_labels(graph, rows)
    noise = [
        one.geometry.smoother(6)(noise_field((graph.n_nodes,), 326, rng, 0.4)) for _ in range(2)
    ]
    outcomes = {
        "unchanged": [atlas] * 2,
        "adapted": [fit.labels for fit in one.fit_halves(atlas=atlas)],
        "adapted to noise": [
            parcellate(half, graph.matrix(), atlas=atlas).labels for half in noise
        ],
    }
    return [
        {
            "": name,
            "DCBC": one.scores(labels)["DCBC"],
            "labels kept": np.mean(np.array(labels) == atlas),
        }
        for name, labels in outcomes.items()
    ]


def little_data() -> list[Row]:
    """AMI with the truth in smooth noise: an atlas from 8 participants, for 6 new ones"""
    shape, rows = (30, 30), []
    graph = lattice(shape)
    for n_volumes, share in ((20, 0.1), (60, 0.1), (60, 0.3)):
        rng, scores = np.random.default_rng(0), defaultdict(list)
        template = random_parcels(graph, 12, rng)
        truths = [displaced(graph, template, 3, rng) for _ in range(14)]
        lengths = [150] * 8 + [n_volumes] * 6
        data = [
            parcel_series(truth, n, rng, share, noise=noise_field(shape, n, rng, 0.3, 0.8))
            for truth, n in zip(truths, lengths, strict=True)
        ]
        atlas = group_atlas(data[:8], graph.matrix(), n_parcels=12, t_r=2.0)
        for truth, own in zip(truths[8:], data[8:], strict=True):
            scores["atlas"].append(agreement(truth, atlas.labels)["ami"])
            for name, options in (("data alone", {"n_parcels": 12}), ("adapted", {"atlas": atlas})):
                scores[name].append(
                    agreement(truth, parcellate(own, graph.matrix(), t_r=2.0, **options).labels)[
                        "ami"
                    ]
                )
        rows.append(
            {"": f"{n_volumes} volumes, share {share}"}
            | {name: np.mean(values) for name, values in scores.items()}
        )
    return rows


class _Simulated(Sequence):
    """Participants that are made when they are asked for, as if read from disk."""

    def __init__(self, truth: np.ndarray, n_participants: int) -> None:
        self.truth, self.n_participants = truth, n_participants

    def __len__(self) -> int:
        return self.n_participants

    def __getitem__(self, number: int) -> np.ndarray:
        return parcel_series(self.truth, 60, np.random.default_rng(number), 0.2)


def _learn(n_participants: int) -> Row:
    graph = lattice((303, 303), np.arange(91_282))
    truth = random_parcels(graph, 400, np.random.default_rng(0))
    started = time.perf_counter()
    group_atlas(
        _Simulated(truth, n_participants), graph.matrix(), start=truth, n_jobs=2, n_passes=2
    )
    return {"participants": n_participants, "seconds": time.perf_counter() - started}


def many_participants() -> list[Row]:
    """two passes of group_atlas: 91,282 nodes × 60 volumes, 400 parcels"""
    return [isolated(_learn, n) for n in (10, 100)]
