"""How time and memory grow, and the largest problems."""

import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.harness import Row, isolated, timed
from benchmarks.whole_brain import varied_ensembles
from bidsapp import parcellate
from bidsapp.evaluation.agreement import agreement
from bidsapp.graph.adjacency import lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.models.atlas.consensus import build_consensus
from bidsapp.simulate.parcels import parcel_series

Task = Callable[[], object]


def _fit(method: str, n_nodes: int, n_volumes: int, n_participants: int = 1) -> Task:
    """Parcels keep their size of 100 nodes, so their number grows with the nodes."""
    rng, graph = np.random.default_rng(0), lattice((n_nodes // 100, 10, 10))
    truth = random_parcels(graph, n_nodes // 100, rng)
    group = [parcel_series(truth, n_volumes, rng, 0.2) for _ in range(n_participants)]
    return partial(
        parcellate, group, graph.matrix(), method, n_parcels=n_nodes // 100, t_r=2.0, n_jobs=2
    )


def _consensus(n_nodes: int, n_participants: int) -> Task:
    graph = lattice((n_nodes // 400, 20, 20))
    truth = random_parcels(graph, n_nodes // 400, np.random.default_rng(0))
    return partial(build_consensus, varied_ensembles(graph, truth, n_participants), graph)


def _cost(task: Task) -> tuple[float, int]:
    seconds = timed(task, repeats=2)[0]
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def growth() -> list[Row]:
    """ten times more of one thing"""
    pairs = {
        "caesar, 20,000 to 200,000 nodes": (partial(_fit, "caesar"), (20_000, 150), (200_000, 150)),
        "caesar, 150 to 1,500 volumes": (partial(_fit, "caesar"), (20_000, 150), (20_000, 1500)),
        "caesar, 1 to 10 participants": (partial(_fit, "caesar"), (20_000, 150), (20_000, 150, 10)),
        "consensus, 20,000 to 200,000 nodes": (_consensus, (20_000, 5), (200_000, 5)),
        "consensus, 5 to 50 participants": (_consensus, (20_000, 5), (20_000, 50)),
    }
    rows = []
    for name, (make, small, large) in pairs.items():
        before, after = _cost(make(*small)), _cost(make(*large))
        rows.append(
            {"": name, "× time": after[0] / before[0], "× array memory": after[1] / before[1]}
        )
    return rows


def other_methods() -> list[Row]:
    """one chain at 5,000 nodes × 60 volumes, then with ten times the nodes and parcels"""
    rows = []
    for method in ("ddcrp", "connectivity", "vmf-mrf", "gmm-gp", "vmf"):
        base = timed(_fit(method, 5000, 60), repeats=2, n_chains=1)[0]
        rows.append(
            {
                "": method,
                "seconds": base,
                "× time": timed(_fit(method, 50_000, 60), n_chains=1)[0] / base,
            }
        )
    return rows


def _large(
    method: str, n_nodes: int, n_true: int, n_volumes: int, n_participants: int, options: dict
) -> Row:
    side = int(np.sqrt(n_nodes)) + 1
    rng, graph = np.random.default_rng(0), lattice((side, side), np.arange(n_nodes))
    truth = random_parcels(graph, n_true, rng)
    group = [
        parcel_series(truth, n_volumes, rng, 0.1, options["t_r"]) for _ in range(n_participants)
    ]
    seconds, fit = timed(parcellate, group, graph.matrix(), method, n_jobs=2, **options)
    scores = {"parcels": fit.n_parcels, "AMI": agreement(truth, fit.labels)["ami"]}
    return {"seconds": seconds, **scores, "data GB": sum(one.nbytes for one in group) / 2**30}


def cortex() -> list[Row]:
    """connectivity from time series: 59,412 nodes × 300 volumes, 200 true parcels, 10 passes"""
    return [isolated(_large, "connectivity", 59_412, 200, 300, 1, {"t_r": 2.0, "n_sweeps": 10})]
