"""The arms: ways of pooling nodes in space before the same GLM is fitted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bidsapp.arrays import row_chunks
from bidsapp.glm.design import Design
from bidsapp.glm.model import Effect, Smoother, Weights, bonferroni_threshold, fit_run
from bidsapp.graph.labels import count_parcels, parcel_means
from bidsapp.models.calibration.timecourses import Basis, TimecoursePrior
from bidsapp.models.result import Parcellation

DESCRIPTIONS = {
    "voxel": "each voxel or vertex by itself",
    "smoothed": "voxels or vertices after Gaussian smoothing",
    "parcel": "the mean of each parcel",
    "ensemble": "each node's parcel mean, averaged over posterior samples of the parcellation",
    "posterior": "the posterior time course of each parcel",
}


class CleanData(Protocol):
    """Z-scored nodes × volumes, and each node's relative SD before that (0 if not covered)."""

    @property
    def data(self) -> np.ndarray: ...
    @property
    def spread(self) -> np.ndarray: ...


@dataclass(frozen=True)
class Arm:
    """`pool` gives a run's series; `labels` gives each node's series, if not its own row."""

    pool: Callable[[CleanData], np.ndarray]
    labels: np.ndarray | None = None
    smoother: Callable[[Design], Smoother] | None = None


@dataclass(frozen=True)
class StatMap:
    """One contrast in one arm, by node."""

    z: np.ndarray
    effect: np.ndarray
    n_tests: int

    @property
    def threshold(self) -> float:
        return bonferroni_threshold(self.n_tests)

    @property
    def significant(self) -> np.ndarray:
        return self.z > self.threshold


def covered_means(run: CleanData, labels: np.ndarray, n_parcels: int | None = None) -> np.ndarray:
    """Return parcels × volumes, from the nodes that a run covers; a parcel with none gives NaN."""
    covered = np.where(run.spread > 0, labels, -1)
    return parcel_means(run.data, covered, n_parcels or count_parcels(labels))


def voxel_arm() -> Arm:
    return Arm(lambda run: run.data)


def smoothed_arm(smooth: Callable[[np.ndarray], np.ndarray]) -> Arm:
    def pool(run: CleanData) -> np.ndarray:
        # Smooth the signal in its own units, as other software does.
        spread = run.spread[:, None]
        series = smooth(run.data * spread)
        series /= np.where(spread > 0, smooth(spread.copy()), np.inf)
        return series

    return Arm(pool)


def parcel_arm(labels: np.ndarray) -> Arm:
    return Arm(lambda run: np.nan_to_num(covered_means(run, labels)), labels)


def ensemble_arm(samples: np.ndarray) -> Arm:
    """Average the series, not the z maps: a t test on a fixed average of nodes stays exact."""

    def pool(run: CleanData) -> np.ndarray:
        means = [np.nan_to_num(covered_means(run, labels)) / len(samples) for labels in samples]
        series = np.zeros_like(run.data)
        for rows in row_chunks(len(series), series.shape[1], 1 << 16):
            for labels, mean in zip(samples, means, strict=True):
                series[rows] += mean[labels[rows]]
        series[run.spread == 0] = 0
        return series

    return Arm(pool)


def posterior_arm(fit: Parcellation) -> Arm:
    fitted = fit.settings["fitted"]
    prior = TimecoursePrior(fitted["signal_share"], fit.settings["length_scale"])
    precision = 1 / (fitted["noise_variance"] * fitted["noise_inflation"])

    def smoother(design: Design) -> Smoother:
        times = design.volumes * design.t_r
        basis = Basis.of(prior.covariance(times), np.full(len(times), precision))
        return Smoother(basis, np.bincount(fit.labels))

    return replace(parcel_arm(fit.labels), smoother=smoother)


def arms_of(
    fit: Parcellation, smooth: Callable[[np.ndarray], np.ndarray], posterior: bool = False
) -> dict[str, Arm]:
    """Return by name the arms that a parcellation allows."""
    arms = {
        "voxel": voxel_arm(),
        "smoothed": smoothed_arm(smooth),
        "parcel": parcel_arm(fit.labels),
    }
    if len(fit.samples) > 1:
        arms["ensemble"] = ensemble_arm(fit.samples)
    if posterior:
        arms["posterior"] = posterior_arm(fit)
    return arms


def fit_arm(
    arm: Arm,
    runs: Sequence[CleanData],
    designs: Sequence[Design],
    contrasts: Weights,
    seeds: dict[str, np.ndarray],
) -> dict[str, StatMap]:
    """Fit contrasts and seed regions (node indices by name) over runs, as fixed effects."""
    effects: dict[str, Effect] = {}
    for run, design in zip(runs, designs, strict=True):
        series, smoother = arm.pool(run), arm.smoother(design) if arm.smoother else None
        fitted = fit_run(series, design, contrasts, smoother)
        for name, nodes in seeds.items():
            regressor = np.zeros(design.volumes[-1] + 1)
            regressor[design.volumes] = series[
                nodes if arm.labels is None else arm.labels[nodes]
            ].mean(0)
            regressor /= regressor[design.volumes].std() or 1
            seeded = replace(design, regressors={name: regressor})
            fitted |= fit_run(series, seeded, {name: {name: 1.0}}, smoother)
        del series
        effects |= {
            name: effects[name] + new if name in effects else new for name, new in fitted.items()
        }
    maps = {}
    for name, effect in effects.items():
        by_node = effect if arm.labels is None else effect.at(arm.labels)
        maps[name] = StatMap(by_node.z, by_node.size, len(effect.total))
    return maps
