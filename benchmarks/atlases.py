"""Participants' parcels, connectomes and sizes under an atlas."""

import time
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.special import softmax
from scipy.stats import ttest_ind, zscore

from benchmarks.cohorts import Baseline, homogeneity
from benchmarks.datasets import data_path, real
from benchmarks.harness import Row, isolated
from bidsapp import group_atlas, parcellate
from bidsapp.bids.atlases.atlas import place_atlas
from bidsapp.bids.atlases.label_images import read_label_image
from bidsapp.correlations import edges_of, pooled_correlation
from bidsapp.evaluation.agreement import agreement
from bidsapp.evaluation.retest import correlation_over
from bidsapp.graph.adjacency import lattice
from bidsapp.graph.labels import parcel_means, random_parcels, renumber, spread_labels
from bidsapp.simulate.parcels import displaced, noise_field, parcel_series

_SHEET = lattice((36, 36))
_ANNOTATIONS = {
    "Schaefer 400": "schaefer/lh.Schaefer2018_400Parcels_7Networks_order.annot",
    "Yeo 17": "yeo/lh.Yeo2011_17Networks_N1000.annot",
}


def _on_rest(name: str) -> np.ndarray:
    one, image = real("rest"), read_label_image(data_path(_ANNOTATIONS[name]), [])
    rows = place_atlas(image, one.job.plan.scans.grid, one.data.sites, []).rows[one.data.sites]
    return renumber(spread_labels(one.data.graph, rows))


def adapted() -> list[Row]:
    """atlases adapted to one half of rest, and scored on the other"""
    one, rows, rng = real("rest"), [], np.random.default_rng(0)
    adjacency, halves = one.data.graph.matrix(), [half.arrays[0] for half in one.halves]
    noise = [
        one.geometry.smoother(6)(noise_field((len(halves[0]),), 326, rng, 0.4)) for _ in halves
    ]
    for name in _ANNOTATIONS:
        atlas = _on_rest(name)
        fits, given = one.fit_halves(atlas=atlas), np.eye(atlas.max() + 1, dtype=np.float32)[atlas]
        prior = softmax(3 * given, axis=1)
        baseline = Baseline(prior + adjacency @ prior, adjacency)
        for title, labels in {
            "unchanged": [atlas] * 2,
            "adapted": [fit.labels for fit in fits],
            "adapted to smooth noise": [
                parcellate(x, adjacency, atlas=atlas).labels for x in noise
            ],
            "the baseline": list(map(baseline, halves)),
        }.items():
            series = [
                parcel_means(x, own, len(given.T)) for x, own in zip(halves, labels, strict=True)
            ]
            matrices = [pooled_correlation([means]) for means in series]
            matrices = (
                [fit.individual_connectome for fit in fits] if title == "adapted" else matrices
            )
            rows.append(
                {"": name, "parcels": title, "DCBC": one.scores(labels, "dcbc")["DCBC"]}
                | {"homogeneity": np.mean(list(map(homogeneity, halves[::-1], labels)))}
                | {"halves agree": np.mean(labels[0] == labels[1])}
                | {"edges repeat": correlation_over(*(np.tanh(edges_of(m)) for m in matrices))}
            )
    return rows


def _person(
    atlas: np.ndarray, n_volumes: int, share: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return true labels off the atlas's, and data in which parcels 2k and 2k + 1 correlate."""
    truth = displaced(_SHEET, atlas, 3, rng)
    signals = parcel_series(np.arange(12), n_volumes, rng, 0.999)
    signals[1::2] = 0.6 * signals[::2] + 0.8 * signals[1::2]
    noise = noise_field((36, 36), n_volumes, rng, 0.3, 0.8)
    return truth, np.float32(share**0.5 * signals[truth] + (1 - share) ** 0.5 * noise)


def connectome_bias() -> list[Row]:
    """mean absolute bias of the edges over 8 simulated people, against their true parcels' edges"""
    rng, rows = np.random.default_rng(0), []
    atlas = random_parcels(_SHEET, 12, rng)
    for n_volumes, share in ((400, 0.3), (150, 0.1), (60, 0.05)):
        errors = []
        for truth, data in (_person(atlas, n_volumes, share, rng) for _ in range(8)):
            fit = parcellate(data, _SHEET.matrix(), atlas=atlas, t_r=2.0)
            true = edges_of(pooled_correlation([parcel_means(zscore(data, axis=1), truth, 12)]))
            errors.append(
                [edges_of(one) - true for one in (fit.connectome, fit.individual_connectome)]
            )
        bias = np.nanmean(np.abs(np.nanmean(errors, axis=0)), axis=1)
        rows.append(
            {"": f"{n_volumes} volumes, share {share}", "atlas": bias[0], "individual": bias[1]}
        )
    return rows


def unequal_scans() -> list[Row]:
    """share of measures with p < 0.05 between two groups of 15 that differ only in their scans"""
    rng, rows = np.random.default_rng(0), []
    atlas = random_parcels(_SHEET, 12, rng)

    def measured(n_volumes: int, share: float) -> list[np.ndarray]:
        people = (_person(atlas, n_volumes, share, rng)[1] for _ in range(15))
        fits = [parcellate(data, _SHEET.matrix(), atlas=atlas, t_r=2.0) for data in people]
        edges = [[edges_of(fit.connectome), edges_of(fit.individual_connectome)] for fit in fits]
        return [*np.swapaxes(edges, 0, 1), np.array([np.bincount(fit.labels) for fit in fits])]

    first = measured(300, 0.15)
    for name, other in (("a third of the volumes", (100, 0.15)), ("twice the noise", (300, 0.08))):
        tests = (
            ttest_ind(*pair, equal_var=False) for pair in zip(first, measured(*other), strict=True)
        )
        titles = "edges, atlas", "edges, individual", "sizes"
        shares = (np.mean(test.pvalue < 0.05) for test in tests)
        rows.append({"": name} | dict(zip(titles, shares, strict=True)))
    return rows


def confidence() -> list[Row]:
    """how often labels are right, by their confidence: 12 simulated people under a label atlas"""
    rng, rows = np.random.default_rng(0), []
    atlas = random_parcels(_SHEET, 12, rng)
    for n_volumes, share in ((60, 0.05), (150, 0.1)):
        people = [_person(atlas, n_volumes, share, rng) for _ in range(12)]
        fits = [parcellate(data, _SHEET.matrix(), atlas=atlas, t_r=2.0) for _, data in people]
        right = np.array([fit.labels for fit in fits]) == [truth for truth, _ in people]
        claims, row = np.array([fit.node_maps["confidence"] for fit in fits]), {}
        for low, high in pairwise((0, 0.6, 0.8, 0.9, 1)):
            chosen = (claims > low) & (claims <= high)
            cell = (
                f"{right[chosen].mean():.2f} for {claims[chosen].mean():.2f} ({chosen.mean():.0%})"
            )
            row[f"{low} to {high}"] = cell
        rows.append({"": f"{n_volumes} volumes, share {share}"} | row)
    return rows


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
