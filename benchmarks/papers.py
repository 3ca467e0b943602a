"""The papers' simulations. Baselines are told the true number of parcels; the models infer it."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy.signal import butter, filtfilt
from sklearn.metrics import adjusted_mutual_info_score, normalized_mutual_info_score

from benchmarks.harness import Row
from bidsapp import parcellate
from bidsapp.graph.adjacency import Graph, lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.models.registry import METHODS
from bidsapp.simulate import connectivity, mixtures
from bidsapp.simulate.parcels import parcel_series

BASELINES = {name: {"method": name} for name, method in METHODS.items() if method.is_baseline}
PLAIN_MIXTURES = {name: {"method": name} for name in ("vmf", "gmm-spherical", "gmm-diagonal")}
Case = tuple[object, Graph, np.ndarray]
_nmi = partial(normalized_mutual_info_score, average_method="geometric")


def _rngs(n_seeds: int) -> list[np.random.Generator]:
    return [np.random.default_rng(seed) for seed in range(n_seeds)]


def _compare(
    name: str,
    cases: Iterable[Case],
    methods: dict[str, dict],
    score: Callable = adjusted_mutual_info_score,
    **shared: object,
) -> Row:
    """Average each method's score. A method's `prepare` transforms the data first."""
    scores: dict[str, list[float]] = {title: [] for title in methods}
    for data, graph, truth in cases:
        for title, options in methods.items():
            options = dict(options)
            prepared = options.pop("prepare", lambda same: same)(data)
            count = truth.max() + 1 if METHODS[options["method"]].is_baseline else None
            fit = parcellate(prepared, graph.matrix(), n_parcels=count, **shared, **options)
            scores[title].append(score(truth, fit.labels))
    return {"": name} | {title: np.mean(values) for title, values in scores.items()}


_ON_MATRICES = {
    "connectivity": {"method": "connectivity", "precomputed": True},
    "with σ₀²=0.01": {"method": "connectivity", "precomputed": True, "expected_variance": 0.01},
    **{
        name: options | {"prepare": lambda matrix: np.hstack([matrix, matrix.T])}
        for name, options in BASELINES.items()
    },
}


def baldassano() -> list[Row]:
    """Baldassano 2015, Fig. 2: mean NMI over three layouts × 10 seeds"""
    graph, layouts = lattice((18, 18)), list(map(connectivity.layout, ("squares", "bands", "face")))
    rows = []
    for noise in (2, 5, 8, 10):
        cases = (
            (connectivity.block_matrix(truth, noise, rng), graph, truth)
            for truth in layouts
            for rng in _rngs(10)
        )
        rows.append(_compare(f"σ={noise}", cases, _ON_MATRICES, _nmi))
    return rows


def spirals() -> list[Row]:
    """Baldassano 2015, three spirals: mean NMI over 5 seeds"""
    (truth, graph), rows = connectivity.spirals(), []
    for noise in (2, 5, 8):
        cases = ((connectivity.block_matrix(truth, noise, rng), graph, truth) for rng in _rngs(5))
        rows.append(_compare(f"σ={noise}", cases, _ON_MATRICES, _nmi))
    return rows


def janssen() -> list[Row]:
    """Janssen 2016, Fig. 4, around N=225, K=10, T=450, share 0.1: mean AMI over 3 seeds"""
    plain = {"method": "caesar", "calibrate": False}
    independent = plain | {"temporal_prior": "independent"}
    methods = {
        "caesar": {"method": "caesar"},
        "uncalibrated": plain,
        "independent prior": independent,
        "same, low-passed": independent | {"prepare": lambda data: filtfilt(*butter(4, 0.4), data)},
        "ddcrp": {"method": "ddcrp"},
        "connectivity": {"method": "connectivity"},
        "ward, low-passed": {
            "method": "ward",
            "prepare": lambda data: filtfilt(*butter(4, 0.4), data),
        },
        **BASELINES,
    }

    def case(
        rng: np.random.Generator, side: int = 15, K: int = 10, T: int = 450, share: float = 0.1
    ) -> Case:
        graph = lattice((side, side))
        truth = random_parcels(graph, K, rng)
        return parcel_series(truth, T, rng, share), graph, truth

    changes = (
        {},
        {"side": 10},
        {"side": 25},
        {"K": 5},
        {"K": 30},
        {"T": 100},
        {"share": 0.03},
        {"share": 0.3},
    )
    return [
        _compare(
            " ".join(f"{k}={v}" for k, v in change.items()) or "base",
            (case(rng, **change) for rng in _rngs(3)),
            methods,
            t_r=2.0,
        )
        for change in changes
    ]


def ryali() -> list[Row]:
    """Ryali 2013, Fig. 4: mean AMI over 3 seeds"""
    graph, rows = lattice((20, 20)), []
    for within, across in mixtures.RYALI_CASES:
        truths = ((mixtures.blobs((20, 20), 4, rng), rng) for rng in _rngs(3))
        cases = (
            (mixtures.correlated_series(truth, within, across, 232, rng), graph, truth)
            for truth, rng in truths
        )
        rows.append(
            _compare(
                f"ρ={within}, {across}", cases, {"vmf-mrf": {"method": "vmf-mrf"}, **BASELINES}
            )
        )
    return rows


def _scattered(
    rng: np.random.Generator, n_clusters: int, share: float, n_participants: int
) -> Case:
    truth = rng.integers(0, n_clusters, 600)
    return (
        [parcel_series(truth, 120, rng, share, 2.49) for _ in range(n_participants)],
        lattice((20, 30)),
        truth,
    )


def thesis_a() -> list[Row]:
    """thesis, paper A, with 600 nodes: 15 scattered clusters; NMI, one seed"""
    methods = {"gmm-gp": {"method": "gmm-gp"}, **PLAIN_MIXTURES, **BASELINES}
    return [
        _compare(
            f"{decibels} dB, {n} participants",
            [_scattered(_rngs(1)[0], 15, 1 / (1 + 10 ** (-decibels / 10)), n)],
            methods,
            _nmi,
            t_r=2.49,
        )
        for decibels, n in ((-5, 1), (-10, 1), (-13, 1), (-13, 5))
    ]


def thesis_b() -> list[Row]:
    """thesis, paper B: 10 clusters of directions in 50 dimensions; mean AMI over 2 seeds"""
    from scipy.stats import uniform_direction, vonmises_fisher

    def case(rng: np.random.Generator, concentration: float) -> Case:
        means, truth = uniform_direction(50).rvs(10, rng), np.repeat(np.arange(10), 30)
        taus = concentration * rng.uniform(0.7, 1.3, 10)
        data = np.vstack(
            [vonmises_fisher(mean, tau).rvs(30, rng) for mean, tau in zip(means, taus, strict=True)]
        )
        order = rng.permutation(300)
        return data[order], lattice((15, 20)), truth[order]

    return [
        _compare(f"τ≈{tau}", (case(rng, tau) for rng in _rngs(2)), PLAIN_MIXTURES | BASELINES)
        for tau in (25, 35, 50)
    ]


def thesis_c() -> list[Row]:
    """thesis, paper C, Fig. 2: mean AMI over 2 seeds"""
    process = {"method": "gmm-gp"}
    methods = {
        "gmm-gp": process,
        "no spatial prior": process | {"spatial_prior": False},
        "shared noise": process | {"node_noise": False},
        **PLAIN_MIXTURES,
        **BASELINES,
    }
    graph, rows = lattice((20, 20)), []
    for noise in (3, 7, 13, 19, 27):
        cases = (
            (group, graph, truth)
            for group, truth, _ in map(partial(mixtures.noisy_squares, noise), _rngs(2))
        )
        rows.append(_compare(f"λ={noise}", cases, methods, t_r=2.49))
    return rows
