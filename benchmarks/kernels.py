"""Single sweeps and start-up, each beside a peer timed in the same run."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.cluster import AgglomerativeClustering
from threadpoolctl import threadpool_limits

from benchmarks.datasets import real
from benchmarks.harness import Row, timed
from bidsapp import parcellate
from bidsapp.graph.adjacency import lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.models.core.runs import Run
from bidsapp.models.likelihoods.normal_gamma import DiagonalComponents
from bidsapp.models.likelihoods.spherical import SphericalComponents
from bidsapp.models.likelihoods.von_mises_fisher import VmfComponents
from bidsapp.models.mixture.chain import MixtureSampler
from bidsapp.models.mixture.process import ProcessComponents
from bidsapp.models.registry import resolve_options
from bidsapp.simulate.connectivity import block_matrix
from bidsapp.simulate.parcels import parcel_series
from bidsapp.simulate.study import write_study


def _sweep_row(
    name: str, data: np.ndarray, adjacency: object, method: str, count: int, **options: object
) -> Row:
    run = partial(timed, parcellate, data, adjacency, method, n_chains=1, repeats=3, **options)
    seconds = (run(n_sweeps=42)[0] - run(n_sweeps=2)[0]) / 40
    ward = timed(AgglomerativeClustering(count, connectivity=adjacency).fit, data, repeats=3)[0]
    return {"": name, "ms": 1000 * seconds, "Ward ms": 1000 * ward, "× Ward": seconds / ward}


def link_sweeps() -> list[Row]:
    """one link sweep with its share of the upkeep, beside scikit-learn's Ward"""
    rng, graph, rows = np.random.default_rng(0), lattice((50, 50)), []
    truth = random_parcels(graph, 25, rng)
    for name in ("symmetric", "asymmetric"):
        matrix = block_matrix(truth, 5, rng, name == "symmetric")
        rows.append(
            _sweep_row(
                f"connectivity, {name}, N=2,500, K=25",
                matrix,
                graph.matrix(),
                "connectivity",
                25,
                precomputed=True,
            )
        )
    half, graph = real("rest").halves[0].arrays[0], real("rest").data.graph
    return [
        *rows,
        _sweep_row(
            "caesar, half of rest, K=200",
            half,
            graph.matrix(),
            "caesar",
            200,
            n_parcels=200,
            t_r=1.4,
        ),
    ]


def mixture_sweeps() -> list[Row]:
    """one full iteration (Gibbs, split-merge, parameters) at N=45,000, K=500, T=120"""
    rng, rows = np.random.default_rng(0), []
    truth = rng.integers(0, 500, 45_000)
    data = parcel_series(truth, 120, rng, 0.3, 2.49)
    product = timed(np.matmul, data, data[:500].T.copy(), repeats=5)[0]
    models = {
        "vmf": VmfComponents,
        "gmm-spherical": SphericalComponents,
        "gmm-gp": ProcessComponents,
        "gmm-diagonal": DiagonalComponents,
    }
    for name, kind in models.items():
        options = resolve_options(name, {})
        model = kind([Run.standardised(data, np.arange(120) * 2.49)], options)
        sampler, row = MixtureSampler(model, lattice((45_000,)), 500, 500, 1, options), {"": name}
        for start in ("settled", "shuffled"):
            with threadpool_limits(1):
                state = sampler.start(truth, start == "shuffled", rng)
                seconds = timed(sampler, state, rng, repeats=2)[0]
            row |= {f"{start}, s": seconds, f"{start}, × product": seconds / product}
        rows.append(row | {"product, s": product})
    return rows


def start_up() -> list[Row]:
    """start-up, and compiling"""

    def seconds(*arguments: object, repeats: int = 3, **variables: str) -> float:
        words = [sys.executable, "-m", "bidsapp", *map(str, arguments)]
        environment = os.environ | variables
        return timed(
            subprocess.run, words, env=environment, check=True, capture_output=True, repeats=repeats
        )[0]

    with tempfile.TemporaryDirectory() as folder:
        root = write_study(Path(folder, "study"), 1, 2, (8, 8, 6), 5).derivatives
        command = root, f"{folder}/out", "participant", "--participant-label", "01"
        first, second = (
            seconds(*command, "--overwrite", repeats=1, NUMBA_CACHE_DIR=folder) for _ in range(2)
        )
        return [
            {"": "--help", "seconds": seconds("--help")},
            {"": "compiling in a first default run", "seconds": first - second},
        ]
