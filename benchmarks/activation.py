"""The GLM's arms on null data, on known activation, and on haxby."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import binary_dilation
from threadpoolctl import threadpool_limits

from benchmarks.harness import Row
from benchmarks.real import planned
from bidsapp import parcellate
from bidsapp.glm import arms
from bidsapp.glm.design import Design, Events
from bidsapp.glm.reliability import HEADLINE_SHARE, dice, top_share
from bidsapp.graph.labels import random_parcels
from bidsapp.images.cleaning import CleanRun, drift_regressors
from bidsapp.images.nifti import NiftiGrid
from bidsapp.simulate.parcels import noise_field, parcel_series
from bidsapp.workflows.participant.activation import Activation

_SHAPE, _SITES = (24, 24, 1), np.arange(576)
_GRID = NiftiGrid.of_image(nib.Nifti1Image(np.zeros(_SHAPE), np.diag([3, 3, 3, 1.0])), Path())


def _regressors(n_volumes: int, t_r: float) -> dict[str, np.ndarray]:
    onsets = np.arange(10, n_volumes * t_r - 20, 30.0)
    events = Events(onsets, np.full(len(onsets), 15.0), ["ab"[n % 2] for n in range(len(onsets))])
    return events.regressors(np.arange(n_volumes) * t_r)


def _fit_arms(data: np.ndarray, t_r: float) -> Iterator[tuple[str, arms.StatMap]]:
    n_volumes = data.shape[1]
    with threadpool_limits(1):
        run = CleanRun.of(
            data, drift_regressors(n_volumes, t_r), np.arange(n_volumes), n_volumes, t_r
        )
        fit = parcellate(run.data, _GRID.graph(_SITES).matrix(), t_r=t_r)
        design = Design(_regressors(n_volumes, t_r), run.nuisance, run.volumes, t_r)
        for name, arm in arms.arms_of(fit, _GRID.smoother(_SITES, 6), posterior=True).items():
            yield name, arms.fit_arm(arm, [run], [design], {"c": {"a": 1, "b": -1}}, {})["c"]


def null() -> list[Row]:
    """SD of z and family-wise error (nominal 5%, both tails pooled), 200 null runs each"""
    rows = []
    for t_r, n_volumes, autocorrelation in (
        (2.5, 120, 0),
        (2.5, 120, 0.4),
        (0.8, 300, 0),
        (0.8, 300, 0.7),
    ):
        outcomes = defaultdict(list)
        for rng in map(np.random.default_rng, range(200)):
            for name, one in _fit_arms(noise_field(_SHAPE, n_volumes, rng, autocorrelation), t_r):
                outcomes[name].append(
                    (np.mean(one.z**2), one.z.max() > one.threshold, -one.z.min() > one.threshold)
                )
        means = {name: np.mean(values, axis=0) for name, values in outcomes.items()}
        cells = {
            name: f"{mean[0] ** 0.5:.2f}, {mean[1:].mean():.1%}" for name, mean in means.items()
        }
        rows.append({"": f"TR {t_r} s, AR(1) {autocorrelation}"} | cells)
    return rows


def known_activation() -> list[Row]:
    """share of voxels found (%), 20 runs: active, within two voxels of those (spill), and beyond"""
    outcomes, graph = defaultdict(list), _GRID.graph(_SITES)
    for kind in ("whole parcels", "a square across parcels"):
        for rng in map(np.random.default_rng, range(20)):
            truth, square = random_parcels(graph, 16, rng), np.zeros(_SHAPE, bool)
            square[9:15, 9:15] = True
            active = truth < 2 if kind == "whole parcels" else square.ravel()
            data = parcel_series(truth, 300, rng, 0.05, noise=noise_field(_SHAPE, 300, rng, 0.2))
            data[active] += 0.6 * _regressors(300, 2.0)["a"].astype(np.float32)
            near = binary_dilation(active.reshape(_SHAPE), iterations=2).ravel()
            for name, one in _fit_arms(data, 2.0):
                outcomes[kind, name].append(
                    [
                        100 * one.significant[where].mean()
                        for where in (active, near & ~active, ~near)
                    ]
                )
    titles = ("sensitivity", "spill", "false positives")
    return [
        {"activation": kind, "arm": arm} | dict(zip(titles, np.mean(values, axis=0), strict=True))
        for (kind, arm), values in outcomes.items()
    ]


def haxby_dice() -> list[Row]:
    """Dice of the top 10% on haxby, mean of 20 random splits of 6 against 6 runs"""
    contrasts = ("house - face", "face - house", "chair - scrambledpix", "cat - shoe", "bottle")
    job = planned("haxby/derivatives/fmriprep", *(f"--contrast={text}" for text in contrasts))
    data, scores = job.load(), defaultdict(lambda: defaultdict(list))
    glm = Activation(job.glm_plan, job.config.glm, job.plan.grid, data.sites, [])
    for rng in map(np.random.default_rng, range(20)):
        order = rng.permutation(len(data.runs))
        halves = replace(
            data, runs=[data.runs[n] for n in order], run_plans=[data.run_plans[n] for n in order]
        ).halves()
        with threadpool_limits(1):
            first, second = (
                glm.fit(half, parcellate(half.arrays, data.graph.matrix(), t_r=2.5))
                for half in halves
            )
        for label, by_arm in first.items():
            for arm in by_arm:
                overlap = dice(
                    *(top_share(maps[label][arm].z, HEADLINE_SHARE) for maps in (first, second))
                )
                for name in (job.glm_plan.contrasts[label].expression, "mean"):
                    scores[name][arm].append(overlap)
    return [
        {"": name} | {arm: np.mean(values) for arm, values in scores[name].items()}
        for name in (*contrasts, "mean")
    ]
