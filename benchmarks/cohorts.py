"""Two cohorts of task estimates: group atlases, and participants' parcels under them."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import softmax

from benchmarks.datasets import data_path
from benchmarks.harness import Row
from bidsapp import GroupAtlas, group_atlas, parcellate
from bidsapp.arrays import unit_rows
from bidsapp.evaluation.comparison import Half, held_out_dcbc
from bidsapp.evaluation.geometry import Geometry
from bidsapp.graph.labels import parcel_means
from bidsapp.images.files import open_grid, read_map
from bidsapp.images.geometry import geometry_of
from bidsapp.images.meshes import find_mesh
from bidsapp.inference.people.questions import Request, ask
from bidsapp.inference.topography import compare_topography
from bidsapp.models.atlas.consensus import build_consensus, refined, thin
from bidsapp.models.atlas.pooled import Pooled
from bidsapp.models.core.runs import Run
from bidsapp.models.likelihoods.bessel import concentration

# The conditions of the second task set that the first one has too.
_IN_BOTH_SETS = 29 + np.array([4, 5, 6, 13, 14, 28, 29, 30, 31])
_N_PARCELS = {"cerebellum": 32, "cortex": 100}


@dataclass(frozen=True)
class Cohort:
    """`people` has each participant's two halves, nodes × conditions."""

    geometry: Geometry
    people: list[list[np.ndarray]]

    @property
    def adjacency(self) -> sparse.csr_matrix:
        return self.geometry.graph.matrix()

    def fold(self, number: int) -> tuple[list, list]:
        """Return six participants to learn from, and six to test on."""
        six = self.people[:6], self.people[6:]
        return six[number], six[1 - number]


@cache
def cohort(name: str) -> Cohort:
    stored = [
        np.load(path).astype(np.float32) for path in sorted(data_path(name).glob("sub-*.npy"))
    ]
    if name == "cortex":
        grid = open_grid([data_path("grayordinates/L.atlasroi.32k_fs_LR.shape.gii")])
        grid = grid.with_meshes(lambda part: find_mesh(part, "fsLR", None))
        people = [[one[:, :29], np.delete(one, _IN_BOTH_SETS, axis=1)[:, 29:]] for one in stored]
        sites = np.flatnonzero(read_map(grid))
    else:
        grid = open_grid([data_path("cerebellum/mask.nii.gz")])
        sites, rows = np.flatnonzero(read_map(grid)), np.full(grid.image.shape, -1)
        rows[grid.image.get_fdata() > 0] = np.arange(len(sites))
        people = [one[:, rows.ravel("F")[grid.file_order()[sites]]] for one in stored]
    people = [[Run.standardised(half).rows() for half in halves] for halves in people]
    return Cohort(geometry_of(grid, sites, grid.graph(sites)), people)


@cache
def consensus_of(name: str, fold: int) -> np.ndarray:
    one, count, pooled = cohort(name), _N_PARCELS[name], Pooled(1.0)
    ensembles = []
    for halves in one.fold(fold)[0]:
        ensembles.append(
            thin(parcellate(halves, one.adjacency, n_parcels=count, n_jobs=2).samples, 6)
        )
        pooled.add(halves)
    first = build_consensus(ensembles, one.geometry.graph, count)
    return refined(first, one.geometry.graph, [pooled.components], None, 0).labels


@cache
def learned_atlas(name: str, fold: int) -> GroupAtlas:
    one = cohort(name)
    return group_atlas(one.fold(fold)[0], one.adjacency, start=consensus_of(name, fold), n_jobs=2)


def homogeneity(data: np.ndarray, labels: np.ndarray) -> float:
    """Return a node's mean correlation with the others of its parcel."""
    sizes = np.bincount(labels)[labels]
    squares = np.mean(parcel_means(data, labels) ** 2, axis=1)[labels]
    return float(np.mean((sizes * squares - 1)[sizes > 1] / (sizes[sizes > 1] - 1)))


@dataclass(frozen=True)
class Baseline:
    """A von Mises-Fisher mixture with fixed weights and a learned prior (Zhi et al. 2025)."""

    prior: np.ndarray
    adjacency: sparse.csr_matrix

    @staticmethod
    def evidence(data: np.ndarray, shares: np.ndarray) -> np.ndarray:
        directions = unit_rows(data - data.mean(axis=1, keepdims=True))
        sums = shares.T @ directions
        mean_length = np.linalg.norm(sums, axis=1).sum() / len(data)
        return (
            concentration(data.shape[1] - 1.0, float(mean_length)) * directions @ unit_rows(sums).T
        )

    @classmethod
    def learned(cls, people: list, labels: np.ndarray, adjacency: sparse.csr_matrix) -> "Baseline":
        joined = [np.hstack(halves) for halves in people]
        prior = softmax(3 * np.eye(labels.max() + 1, dtype=np.float32)[labels], axis=1)
        own = [prior] * len(people)
        for _ in range(15):
            own = [softmax(np.log(prior) + one, axis=1) for one in map(cls.evidence, joined, own)]
            prior = sum(own) / len(own) + 1e-3
        prior = prior + adjacency @ prior
        return cls(prior / prior.sum(axis=1, keepdims=True), adjacency)

    def __call__(self, data: np.ndarray) -> np.ndarray:
        shares, logs = self.prior, np.log(self.prior)
        for _ in range(10):
            shares = softmax(logs + self.evidence(data, shares) + self.adjacency @ shares, axis=1)
        return shares.argmax(axis=1)


def group_atlases() -> list[Row]:
    """local DCBC of an atlas of six people in each of the other six, both ways"""
    rows = []
    for name, count in _N_PARCELS.items():
        one, scores, ratios = cohort(name), defaultdict(list), []
        for fold in (0, 1):
            training, tested = one.fold(fold)
            joined = [half for halves in training for half in halves]
            atlases = {
                "consensus": consensus_of(name, fold),
                "joint": parcellate(training, one.adjacency, n_parcels=count, n_jobs=2).labels,
                "Ward": parcellate(joined, one.adjacency, "ward", n_parcels=count).labels,
            }
            for held_out in (Half.of(halves, one.geometry) for halves in tested):
                for title, labels in atlases.items():
                    score = held_out_dcbc([labels] * 2, [held_out] * 2, one.geometry)
                    scores[title].append(score[:, 0].mean())
            sizes = np.bincount(atlases["consensus"])
            ratios += list(sizes / np.median(sizes))
        means = {title: np.mean(values) for title, values in scores.items()}
        spread = {"consensus sizes / median": f"{min(ratios):.2f} to {max(ratios):.1f}"}
        rows.append({"": f"{name}, K={count}"} | means | spread)
    return rows


def individuals() -> list[Row]:
    """an atlas of six people, adapted to one half of each of the others and scored on the other"""
    rows = []
    for name, count in _N_PARCELS.items():
        one, scores = cohort(name), defaultdict(list)
        for fold in (0, 1):
            (training, tested), atlas = one.fold(fold), learned_atlas(name, fold)
            baseline = Baseline.learned(training, consensus_of(name, fold), one.adjacency)
            for halves in tested:
                held_out = [Half.of([half], one.geometry) for half in halves]
                for title, labels in {
                    "unchanged": [atlas.labels] * 2,
                    "baseline": list(map(baseline, halves)),
                    "adapted": [parcellate(h, one.adjacency, atlas=atlas).labels for h in halves],
                }.items():
                    scores[title].append(
                        held_out_dcbc(labels, held_out, one.geometry, "dcbc")[:, 0]
                    )
        for direction, words in enumerate(("first half to second", "second half to first")):
            means = {title: np.mean(values, axis=0)[direction] for title, values in scores.items()}
            rows.append({"": f"{name}, K={count}", "from": words} | means)
    return rows


def topography_errors() -> list[Row]:
    """share of 1,000 made-up designs of the 12 people in which their adapted parcels differ"""
    rows, rng = [], np.random.default_rng(0)
    for name in _N_PARCELS:
        one, atlas = cohort(name), learned_atlas(name, 0)
        fits = (parcellate(halves, one.adjacency, atlas=atlas, n_jobs=2) for halves in one.people)
        # Every eighth node is enough: neighbours mostly agree.
        labels = np.column_stack([fit.labels for fit in fits])[::8]
        for title, request in {
            "6 against 6": Request(["group"]),
            "a skewed score, with a covariate": Request(["score"], [["age"]]),
        }.items():
            errors = []
            for seed in range(1000):
                age = rng.standard_normal(12)
                group = pd.Categorical(rng.permutation(list("ab" * 6)))
                people = pd.DataFrame(
                    {"group": group, "age": age, "score": age + rng.gamma(2, size=12)}
                )
                found = compare_topography(labels, ask(people, request), 199, seed)
                errors.append([found.overall.p[0] <= 0.05, np.nanmin(found.p_fwe) <= 0.05])
            overall, by_node = np.mean(errors, axis=0)
            rows.append({"": name, "design": title, "overall": overall, "any node": by_node})
    return rows
