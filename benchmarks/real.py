"""Parcels of the real data: learned on one half, and scored on the other."""

from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from scipy import ndimage

from benchmarks.datasets import DATASETS, Real, default_fits, real
from benchmarks.harness import Row, timed
from bidsapp import parcellate
from bidsapp.evaluation.comparison import compare_halves
from bidsapp.graph.adjacency import lattice
from bidsapp.graph.axes import edge_axes
from bidsapp.images.cleaning import Band, CleanRun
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
    """caesar and the baselines; the lead is caesar's score less the row's, with its interval"""
    rows = []
    for name in DATASETS:
        one, labels = real(name), [fit.labels for fit in default_fits(name)]
        for row in compare_halves("caesar", labels, one.scored, one.geometry, 0):
            cells = {
                "": f"{name}, K={one.n_parcels}",
                "parcels": row["parcellation"],
                "local DCBC": row["local_dcbc"],
                "ARI": row["adjusted_rand"],
            }
            if "local_dcbc_lead" in row:
                lead = (row[f"local_dcbc_lead{end}"] for end in ("", "_low", "_high"))
                cells["lead"] = "{:.3f} ({:.3f} to {:.3f})".format(*lead)
            rows.append(cells | ({} if "lead" in cells else _shape(one, labels[0])))
    return rows


def seeds() -> list[Row]:
    """caesar's scores over several seeds: their mean and SD"""
    rows = []
    for name, n_seeds in (("forrest", 3), ("brain4mm", 6), ("rest", 6), ("haxby", 24)):
        one, scores = real(name), []
        for seed in range(n_seeds):
            fits = [
                one.fit(half, n_parcels=one.n_parcels, random_state=2 * seed + number)
                for number, half in enumerate(one.halves)
            ]
            scores.append(list(one.scores([fit.labels for fit in fits]).values()))
        (dcbc, ari), (dcbc_sd, ari_sd) = np.mean(scores, axis=0), np.std(scores, axis=0, ddof=1)
        cells = {"local DCBC": f"{dcbc:.4f} ± {dcbc_sd:.4f}", "ARI": f"{ari:.3f} ± {ari_sd:.3f}"}
        rows.append({"": name, "seeds": n_seeds} | cells)
    return rows


def _count_on_finer_voxels(one: Real) -> int:
    """Interpolate to 1.5 times as many voxels along each axis, and add a little white noise."""
    (run,), shape = one.data.runs, one.job.plan.scans.grid.structures[0].shape

    def finer(values: np.ndarray) -> np.ndarray:
        volume = np.zeros(shape, np.float32)
        volume.flat[one.data.sites] = values
        return ndimage.zoom(volume, 1.5, order=1)

    inside = finer(np.ones(len(run.data))) > 0.5
    data = np.column_stack([finer(volume)[inside] for volume in run.data.T])
    data += 0.2 * np.random.default_rng(0).standard_normal(data.shape, np.float32)
    adjacency = lattice(inside.shape, np.flatnonzero(inside)).matrix()
    return parcellate(data, adjacency, "random", frame_times=run.times, n_jobs=2).n_parcels


def inferred() -> list[Row]:
    """the number of parcels that caesar infers, as the data are changed"""
    rows, rng = [], np.random.default_rng(0)
    for name in ("forrest", "brain4mm", "rest"):
        one = real(name)
        (run,), adjacency = one.data.runs, one.data.graph.matrix()
        band = Band(0.01, 0.08)
        filtered = CleanRun.of(
            run.data.copy(), run.confounds, run.volumes, run.n_acquired, run.t_r, band
        )
        versions = {"as they are": run.data, "band-passed": filtered.data}
        for spread in (0.5, 1):
            noise = spread * rng.standard_normal(run.data.shape, np.float32)
            versions[f"white noise, SD {spread}"] = run.data + noise
        fits = {
            title: parcellate(
                data, adjacency, frame_times=run.times, n_sweeps=1, n_chains=1, n_jobs=2
            )
            for title, data in versions.items()
        }
        rows.append({"": name} | {title: fit.n_parcels for title, fit in fits.items()})
        if one.job.plan.scans.grid.kind == "volume":
            rows[-1]["3.4 times the voxels"] = _count_on_finer_voxels(one)
    return rows


def constants() -> list[Row]:
    """local DCBC and ARI of the default with each constant in turn set to have no effect"""
    neutral = {
        "nothing changed": {},
        "EDGE_COST": {"posterior.EDGE_COST": 0},
        "SHRINKAGE": {"posterior.SHRINKAGE": 0},
        "EVENNESS": {"posterior.EVENNESS": 0},
        "GIANT, SPECK": {"posterior.GIANT": 1e9, "posterior.SPECK": 0},
        "OVERSEGMENTATION": {"starts.OVERSEGMENTATION": 1},
        "HOTTEST, COOLEST": {"starts.HOTTEST": 1e-6, "starts.COOLEST": 1e-6},
        "ANNEALING_SWEEPS": {"starts.ANNEALING_SWEEPS": 0},
        "START_PASSES": {"starts.START_PASSES": 0},
        "FINAL_PASSES": {"consensus.FINAL_PASSES": 0},
    }
    rows = []
    for title, changes in neutral.items():
        rows.append({"": title})
        with ExitStack() as stack:
            for name, value in changes.items():
                stack.enter_context(patch(f"bidsapp.models.default.{name}", value))
            for name in ("forrest", "brain4mm", "rest"):
                fits = real(name).fit_halves(n_parcels=real(name).n_parcels)
                scores = real(name).scores([fit.labels for fit in fits])
                rows[-1][name] = "{DCBC:.3f}, {ARI:.2f}".format(**scores)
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
