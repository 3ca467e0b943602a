"""A parcellation beside Ward's and a random one, learned on one half and tested on the other."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from bidsapp import runtime
from bidsapp.evaluation.agreement import agreement
from bidsapp.evaluation.fit import goodness_of_fit
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import count_parcels, pieces
from bidsapp.models.api import parcellate
from bidsapp.models.result import Parcellation

YARDSTICKS = ("ward", "random")
Half = Sequence[np.ndarray]


def _scores(labels: Sequence[np.ndarray], halves: Sequence[Half]) -> dict[str, float]:
    held_out = runtime.map_threads(goodness_of_fit, labels, halves[::-1])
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
    graph: Graph,
    seed: int,
    references: dict[str, np.ndarray] | None = None,
) -> list[dict]:
    """Score the two halves' `labels`, then each yardstick with the same numbers of parcels.

    `references` are fixed parcellations to score too.
    """
    rows = [{"parcellation": name, "role": "result", **_scores(labels, halves)}]
    adjacency, n_pieces = graph.matrix(), count_parcels(pieces(graph))
    for method in YARDSTICKS:
        theirs = [
            parcellate(
                half,
                adjacency,
                method,
                n_parcels=max(len(np.unique(ours)), n_pieces),
                random_state=seed + number,
            ).labels
            for number, (half, ours) in enumerate(zip(halves, labels, strict=True), 1)
        ]
        rows.append({"parcellation": method, "role": "yardstick", **_scores(theirs, halves)})
    for other, fixed in (references or {}).items():
        rows.append({"parcellation": other, "role": "yardstick", **_scores([fixed] * 2, halves)})
    return rows


def split_rhat(traces: np.ndarray) -> float:
    """Return the split R-hat of chains × draws; NaN if there are too few draws."""
    n = traces.shape[1] // 2
    if n < 2:
        return np.nan
    parts = np.vstack([traces[:, :n], traces[:, -n:]]).astype(float)
    within, between = parts.var(axis=1, ddof=1).mean(), parts.mean(axis=1).var(ddof=1)
    if within == 0:
        return 1.0 if between == 0 else np.nan
    return float(np.sqrt((n - 1) / n + between / within))


def convergence(fit: Parcellation) -> list[dict]:
    """Compare chains over the second half of their sweeps, and by their last samples."""
    if not fit.traces:
        return []
    n_chains, n_sweeps = fit.traces["n_parcels"].shape
    last = [chain[-1] for chain in np.array_split(fit.samples, n_chains)][:4]
    pairs = [agreement(*pair)["ami"] for pair in combinations(last, 2)]
    row = {
        f"rhat_{name}": split_rhat(trace[:, n_sweeps // 2 :]) for name, trace in fit.traces.items()
    }
    between = float(np.mean(pairs)) if pairs else np.nan
    return [{"n_chains": n_chains, "n_sweeps": n_sweeps, "between_chain_ami": between, **row}]
