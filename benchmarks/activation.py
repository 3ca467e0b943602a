"""The GLM's arms on null data, on known activation, and on real data."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel
from nilearn.signal import clean
from scipy.ndimage import binary_dilation
from scipy.stats import pearsonr

from benchmarks.datasets import default_fits, real
from benchmarks.harness import Row
from bidsapp import parcellate
from bidsapp.correlations import edges_of
from bidsapp.glm.arms import voxel_arm
from bidsapp.glm.design import Design, Events
from bidsapp.glm.maps import Glm, StatMap
from bidsapp.glm.reliability import RANDOM_CONTROL, best_smoothing
from bidsapp.graph.labels import random_parcels
from bidsapp.images.cleaning import HIGH_PASS, Band, CleanRun
from bidsapp.images.geometry import geometry_of
from bidsapp.images.nifti import NiftiGrid
from bidsapp.simulate.parcels import noise_field, parcel_series, patchy_noise
from bidsapp.workflows.participant.activation import Activation

_SHAPE, _SITES = (24, 24, 1), np.arange(576)
_GRID = NiftiGrid.of_image(nib.Nifti1Image(np.zeros(_SHAPE), np.diag([3, 3, 3, 1.0])), Path())
_GEOMETRY = geometry_of(_GRID, _SITES, _GRID.graph(_SITES))


def _regressors(n_volumes: int, t_r: float) -> dict[str, np.ndarray]:
    onsets = np.arange(10, n_volumes * t_r - 20, 30.0)
    events = Events(onsets, np.full(len(onsets), 15.0), ["ab"[n % 2] for n in range(len(onsets))])
    return events.regressors(np.arange(n_volumes) * t_r)


def _fit_arms(data: np.ndarray, t_r: float, band: Band = HIGH_PASS) -> dict[str, StatMap]:
    volumes = np.arange(data.shape[1])
    run = CleanRun.of(data, np.empty((len(volumes), 0)), volumes, len(volumes), t_r, band)
    fit = parcellate(run.data, _GEOMETRY.graph.matrix(), t_r=t_r, n_parcels=16)
    design = Design(_regressors(len(volumes), t_r), run.nuisance, run.volumes, t_r)
    return Glm([run], [design], {"c": {"a": 1, "b": -1}}).fit(fit, _GEOMETRY.smoother, 6).maps["c"]


def _error_rates(maps: Iterable[dict[str, StatMap]]) -> Row:
    """Return each arm's SD of z and family-wise error, over maps that hold no effect."""
    outcomes = defaultdict(list)
    for name, one in (pair for by_arm in maps for pair in by_arm.items()):
        errors = np.array([one.z.max(), -one.z.min()]) > one.threshold
        outcomes[name].append((np.mean(one.z**2), errors.mean()))
    means = {name: np.mean(values, axis=0) for name, values in outcomes.items()}
    return {name: f"{square**0.5:.2f}, {errors:.1%}" for name, (square, errors) in means.items()}


def null() -> list[Row]:
    """SD of z and family-wise error (nominal 5%, tails pooled), 1,000 runs of smooth noise"""
    plain = partial(noise_field, _SHAPE, 240, autocorrelation=0.6, smoothness=0.8)
    return [
        {"": title}
        | _error_rates(_fit_arms(noise(np.random.default_rng(n)), t_r, band) for n in range(1000))
        for title, noise, t_r, band in (
            ("TR 0.8 s, AR(1) 0.6", plain, 0.8, HIGH_PASS),
            ("TR 2 s, differing by place", partial(patchy_noise, _SHAPE, 120), 2.0, HIGH_PASS),
            ("TR 2 s, band-passed", plain, 2.0, Band(0.01, 0.08)),
        )
    ]


def _false_maps(name: str) -> Iterator[dict[str, StatMap]]:
    one = real(name)
    (run,), fit = one.data.runs, one.fit(one.data, n_parcels=one.n_parcels)
    times = run.t_r * np.arange(run.n_acquired)
    for rng in map(np.random.default_rng, range(100)):
        onsets = rng.uniform(10, 20, len(times)).cumsum() - 10
        onsets = onsets[onsets < times[-1] - 10]
        conditions = rng.permutation(np.resize([*"abcd"], len(onsets))).tolist()
        events = Events(onsets, np.full(len(onsets), rng.choice([2.0, 8.0])), conditions)
        design = Design(events.regressors(times), run.nuisance, run.volumes, run.t_r)
        glm = Glm([run], [design], {condition: {condition: 1} for condition in "abcd"})
        yield from glm.fit(fit, one.geometry.smoother, 6).maps.values()


def false_designs() -> list[Row]:
    """the same in real scans, for 100 made-up designs of four conditions"""
    return [{"": name} | _error_rates(_false_maps(name)) for name in ("rest", "brain4mm")]


def filtering() -> list[Row]:
    """correlation with nilearn's signal.clean: rest at 0.01 to 0.08 Hz, with made-up confounds"""
    (run,), rng, rows = real("rest").data.runs, np.random.default_rng(0), []
    data, confounds = run.data[::20], rng.standard_normal((run.n_acquired, 6)).cumsum(axis=0)
    for censored in (0, 0.1):
        kept = np.flatnonzero(rng.random(run.n_acquired) >= censored)
        settings = {"low_pass": 0.08, "high_pass": 0.01, "t_r": run.t_r, "standardize": None}
        theirs = clean(data.T, confounds=confounds, sample_mask=kept, **settings).T
        band = Band(0.01, 0.08)
        ours = CleanRun.of(data[:, kept], confounds[kept], kept, run.n_acquired, run.t_r, band).data
        edges = (edges_of(np.corrcoef(one)) for one in (ours, theirs))
        rows.append(
            {"": f"{censored:.0%} censored", "series": np.median(pearsonr(ours, theirs, axis=1)[0])}
            | {"edges": pearsonr(*edges)[0]}
        )
    return rows


def known_activation() -> list[Row]:
    """share of voxels found (%), 20 runs: active, within two voxels of those (spill), and beyond"""
    outcomes, graph = defaultdict(list), _GRID.graph(_SITES)
    for kind in ("whole parcels", "a square across parcels"):
        for rng in map(np.random.default_rng, range(20)):
            truth, square = random_parcels(graph, 16, rng), np.zeros(_SHAPE, bool)
            square[9:15, 9:15] = True
            active = truth < 2 if kind == "whole parcels" else square.ravel()
            data = parcel_series(
                truth, 300, rng, 0.05, noise=noise_field(_SHAPE, 300, rng, 0.2, 0.8)
            )
            data[active] += 0.6 * _regressors(300, 2.0)["a"].astype(np.float32)
            near = binary_dilation(active.reshape(_SHAPE), iterations=2).ravel()
            for name, one in _fit_arms(data, 2.0).items():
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


def _activation(name: str) -> Activation:
    one = real(name)
    return Activation(one.job.plan.glm, one.job.config.glm, one.geometry, [])


def prediction() -> list[Row]:
    """effect prediction between halves, averaged over contrasts"""
    rows = []
    for name in ("forrest", "haxby"):
        glm, halves, fits = _activation(name), real(name).halves, default_fits(name)
        table, _ = glm.prediction(halves, list(map(glm.fit, halves, fits)), fits)
        over_contrasts = table[table.contrast.isna()]
        scores = dict(zip(over_contrasts.arm, over_contrasts.effect_prediction, strict=True))
        width = best_smoothing(scores)
        arms = {arm: scores[arm] for arm in ("voxel", "parcel", "ensemble", "adaptive")}
        rows.append(
            {
                "": name,
                **arms,
                "adaptive, random parcels": scores[RANDOM_CONTROL],
                "best smoothing": f"{scores[width]:.3f} ({width[9:]})",
                "with shrinkage": scores[best_smoothing(scores, shrunk=True)],
            }
        )
    return rows


def against_nilearn() -> list[Row]:
    """voxel z maps of the first contrast beside those of nilearn's FirstLevelModel, with AR(1)"""
    rows = []
    for name in ("forrest", "haxby"):
        one, (label, contrast) = real(name), next(iter(real(name).job.plan.glm.contrasts.items()))
        plans, grid, data = one.data.run_plans, one.job.plan.scans.grid, one.data
        ours = (
            Glm(data.runs, data.designs, {label: contrast.weights}).fit_arm(voxel_arm())[0][label].z
        )
        mask = grid.to_image(grid.spread(data.sites, np.ones(len(ours), np.int8)))
        peer = FirstLevelModel(
            plans[0].t_r,
            plans[0].start_time / plans[0].t_r,
            "spm",
            high_pass=1 / 128,
            mask_img=mask,
        )
        events = [
            pd.read_csv(plan.events_path, sep="\t")[["onset", "duration", "trial_type"]]
            for plan in plans
        ]
        peer.fit(
            [plan.path for plan in plans],
            events,
            [pd.DataFrame(plan.confounds.values).rename(columns=str) for plan in plans],
        )
        z_map = peer.compute_contrast([contrast.expression] * len(plans))
        theirs = NiftiGrid.of_image(z_map, Path()).read(data.sites)[:, 0]
        rows.append(
            {
                "": name,
                "correlation": np.corrcoef(ours, theirs)[0, 1],
                "slope": np.polyfit(theirs, ours, 1)[0],
            }
        )
    return rows
