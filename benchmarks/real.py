"""Parcels of the real data: learned on one half, and scored on the other."""

import numpy as np

from benchmarks.datasets import DATASETS, Real, default_fits, real
from benchmarks.harness import Row, timed
from bidsapp.evaluation.comparison import compare_halves
from bidsapp.graph.axes import edge_axes
from bidsapp.models.registry import METHODS


def _shape(one: Real, labels: np.ndarray) -> Row:
    sizes, (heads, tails) = np.bincount(labels), one.data.graph.edges()
    row = {"largest / median": sizes.max() / np.median(sizes)}
    across, cut = edge_axes(one.data.graph) == 0, labels[heads] != labels[tails]
    # Sites run fastest along the third axis, which is across the slices of these volumes.
    if edge_axes(one.data.graph).max() == 2:
        row["slices"] = cut[across].mean() / cut[~across].mean()
    return row


def parcels() -> list[Row]:
    """caesar and its yardsticks; the lead is caesar's DCBC less the row's, with its 95% interval"""
    rows = []
    for name in DATASETS:
        one, labels = real(name), [fit.labels for fit in default_fits(name)]
        for row in compare_halves("caesar", labels, one.scored(), one.geometry, 0):
            cells = {
                "": f"{name}, K={one.n_parcels}",
                "parcels": row["parcellation"],
                "DCBC": row["dcbc"],
                "ARI": row["adjusted_rand"],
            }
            if "dcbc_lead" in row:
                cells["lead"] = (
                    "{dcbc_lead:.3f} ({dcbc_lead_low:.3f} to {dcbc_lead_high:.3f})".format(**row)
                )
            rows.append(cells | ({} if "lead" in cells else _shape(one, labels[0])))
    return rows


def inferred() -> list[Row]:
    """caesar with the number of parcels inferred"""
    rows = []
    for name in DATASETS:
        fits = real(name).fit_halves()
        counts = {"": name, "parcels in each half": ", ".join(str(fit.n_parcels) for fit in fits)}
        rows.append(counts | real(name).scores([fit.labels for fit in fits]))
    return rows


def methods() -> list[Row]:
    """the Bayesian methods: seconds for all of brain4mm at K=300, and scores on rest at K=200"""
    rows, brain, rest = [], real("brain4mm"), real("rest")
    for name in (
        name for name, one in METHODS.items() if not one.is_baseline and name != "gmm-full"
    ):
        scores = rest.scores([fit.labels for fit in rest.fit_halves(name, n_parcels=200)])
        seconds = timed(brain.fit, brain.data, name, n_parcels=300)[0]
        rows.append(
            {
                "": name,
                "seconds": seconds,
                "× caesar": seconds / (rows[0]["seconds"] if rows else seconds),
            }
            | scores
        )
    return rows


def samplers() -> list[Row]:
    """independent chains and population Monte Carlo on rest, K=200, 50 sweeps"""
    one, rows = real("rest"), []
    for sampler in ("independent", "population"):
        fits = one.fit_halves(n_parcels=200, sampler=sampler, n_chains=16, n_sweeps=50)
        best = np.mean([fit.traces["log_posterior"].max() / len(fit.labels) for fit in fits])
        rows.append(
            {"": f"{sampler}, 16 chains", "best log posterior per node": f"{best:.2f}"}
            | one.scores([fit.labels for fit in fits])
        )
    return rows
