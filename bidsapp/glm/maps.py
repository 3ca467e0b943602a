"""Fitting every arm to a participant's runs, and testing their effects over a group."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bidsapp import runtime
from bidsapp.evaluation.geometry import Smooth
from bidsapp.glm.adaptive import PartialPooling, noise_maps
from bidsapp.glm.arms import (
    Arm,
    CleanData,
    apart_from,
    covered_means,
    ensemble_arm,
    parcel_arm,
    posterior_arm,
    smoothed_arm,
    voxel_arm,
)
from bidsapp.glm.design import Design
from bidsapp.glm.model import Effect, Weights, fit_run, second_level
from bidsapp.glm.thresholds import Thresholding, flipped_extremes
from bidsapp.graph.labels import count_parcels
from bidsapp.models.result import Parcellation


@dataclass(frozen=True)
class StatMap:
    """One contrast in one arm.

    `z`, `effect` and `percent` (signal change) have one value per node, and `tested` one z for each
    test. `threshold` is the family-wise one. Where several `pairs` of groups are compared,
    `pair` says which one each node's values are of, from 1; 0 is none.
    """

    z: np.ndarray
    effect: np.ndarray
    tested: np.ndarray
    test: Thresholding
    threshold: float
    percent: np.ndarray | None = None
    pair: np.ndarray | None = None
    pairs: Sequence[str] = ()

    @cached_property
    def fdr_threshold(self) -> float:
        return self.test.false_discovery(self.tested)

    @property
    def chosen_threshold(self) -> float:
        return self.fdr_threshold if self.test.correction == "fdr" else self.threshold

    def above(self, threshold: float) -> np.ndarray:
        return self.test.evidence(self.z) > threshold

    @property
    def significant(self) -> np.ndarray:
        return self.above(self.chosen_threshold)

    @property
    def n_opposite(self) -> int:
        """Count the nodes that a one-sided test of the other direction would pass."""
        if self.test.two_sided:
            return 0
        return int(replace(self, z=-self.z, tested=-self.tested).significant.sum())


# By contrast, then by arm.
Maps = dict[str, dict[str, StatMap]]


class Seed(NamedTuple):
    """Flags by node: those whose mean is the regressor, and those that share its noise."""

    inside: np.ndarray
    zone: np.ndarray


class ArmsFit(NamedTuple):
    """`noisy_effects` is what `PartialPooling.learned` takes."""

    maps: Maps
    pooling: PartialPooling
    noisy_effects: dict[str, np.ndarray]


@dataclass(frozen=True)
class Glm:
    """The runs of a GLM, which are combined as fixed effects, and what is asked of them.

    `peaks` has, by regressor, the height that its percent signal change refers to; 1 if absent.
    """

    runs: Sequence[CleanData]
    designs: Sequence[Design]
    contrasts: Weights
    seeds: Mapping[str, Seed] = field(default_factory=dict)
    test: Thresholding = field(default_factory=Thresholding)
    peaks: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def covered(self) -> np.ndarray:
        return np.any([run.spread > 0 for run in self.runs], axis=0)

    def _also_at_peaks(self) -> "Glm":
        """Add, under `NAME%`, each contrast as one of peak responses."""
        at_peaks = {
            f"{name}%": {key: w * self.peaks.get(key, 1) for key, w in weights.items()}
            for name, weights in self.contrasts.items()
        }
        return replace(self, contrasts={**self.contrasts, **at_peaks})

    def _seeded(self, name: str) -> "Glm":
        """Return the GLM whose one regressor is a seed's mean, the same for every arm."""
        designs = []
        for run, design in zip(self.runs, self.designs, strict=True):
            regressor = np.zeros(design.volumes[-1] + 1)
            regressor[design.volumes] = run.data[self.seeds[name].inside].mean(axis=0)
            regressor /= regressor[design.volumes].std() or 1
            designs.append(replace(design, regressors={name: regressor}))
        return Glm(self.runs, designs, {name: {name: 1.0}}, test=self.test)

    def _run_effects(
        self, arm: Arm, with_null: bool
    ) -> tuple[list[dict[str, Effect]], np.ndarray | None]:
        """Fit each run; the null maps are those of the longest one that has a contrast."""
        fits: list[dict[str, Effect]] = [{} for _ in self.runs]
        extremes = None
        for number in np.argsort([-len(design.volumes) for design in self.designs], kind="stable"):
            run, design = self.runs[number], self.designs[number]
            smoother = (
                arm.smoother(design, arm.labels)
                if arm.smoother and arm.labels is not None
                else None
            )
            n_maps = self.test.n_null_maps if with_null and extremes is None else 0
            fits[number], drawn = fit_run(
                arm.pool(run.data, run.spread), design, self.contrasts, smoother, n_maps
            )
            extremes = drawn if n_maps else extremes
        return fits, extremes

    def _maps(
        self, arm: Arm, fits: list[dict[str, Effect]], threshold: float
    ) -> dict[str, StatMap]:
        maps, rows = {}, slice(None) if arm.labels is None else arm.labels
        for name in self.contrasts:
            if effects := [fit[name] for fit in fits if name in fit]:
                effect = sum(effects[1:], effects[0])
                z = effect.z
                maps[name] = StatMap(z[rows], effect.size[rows], z, self.test, threshold)
        return maps

    def fit_arm(
        self, arm: Arm, thresholds: Mapping[str, float] | None = None
    ) -> tuple[dict[str, StatMap], list[dict[str, Effect]]]:
        """Return the arm's maps, and each run's effects. Known `thresholds` are not drawn again."""
        maps: dict[str, StatMap] = {}
        fits: list[dict[str, Effect]] = []
        if self.contrasts:
            known = next(
                (thresholds[name] for name in self.contrasts if thresholds and name in thresholds),
                None,
            )
            fits, extremes = self._run_effects(arm, with_null=known is None)
            n_tests = len(self.covered) if arm.labels is None else count_parcels(arm.labels)
            threshold = known if extremes is None else self.test.family_wise(extremes, n_tests)
            maps = self._maps(arm, fits, threshold or np.inf)
        for name, seed in self.seeds.items():
            maps |= self._seeded(name).fit_arm(apart_from(arm, seed.zone), thresholds)[0]
        return maps, fits

    def by_parcel(self, labels: np.ndarray, n_parcels: int) -> dict[str, Effect]:
        """Fit each parcel's mean, whitened as its nodes are: its effect is the mean of theirs."""
        effects: dict[str, Effect] = {}
        for run, design in zip(self.runs, self.designs, strict=True):
            means = np.nan_to_num(covered_means(run, labels, n_parcels))
            fit = fit_run(means, design, self.contrasts, typical=run.data)
            for name, effect in fit.effects.items():
                effects[name] = effects[name] + effect if name in effects else effect
        return effects

    def _noisy_effects(
        self, name: str, fits: list[dict[str, Effect]], effect: np.ndarray
    ) -> np.ndarray:
        rng, noise, n_runs = np.random.default_rng(0), np.float32(0), 0
        for run, design, fit in zip(self.runs, self.designs, fits, strict=True):
            if (vector := design.vector(self.contrasts[name])) is not None:
                noise = noise + noise_maps(
                    run.data, design, vector, float(fit[name].variance.mean()), rng
                )
                n_runs += 1
        return np.column_stack([effect, noise / np.float32(n_runs)])

    def _percent(self, name: str, fits: list[dict[str, Effect]]) -> np.ndarray | None:
        used = [
            (run.percent, fit[name])
            for run, fit in zip(self.runs, fits, strict=True)
            if name in fit
        ]
        if not used or any(percent is None for percent, _ in used):
            return None
        total = sum(percent * effect.total for percent, effect in used)
        return total / np.maximum(sum(effect.n_runs for _, effect in used), 1)

    def fit(
        self,
        parcels: Parcellation,
        smoother: Callable[[float], Smooth],
        fwhm: float,
        posterior: bool = False,
        like: Maps | None = None,
    ) -> ArmsFit:
        """Fit every arm that `parcels` allow, with the thresholds of the maps `like` if given."""

        def thresholds(arm: str) -> dict[str, float]:
            return {name: maps[arm].threshold for name, maps in (like or {}).items() if arm in maps}

        voxel, fits = self._also_at_peaks().fit_arm(voxel_arm(), thresholds("voxel"))
        tasks = [name for name in self.contrasts if name in voxel]
        noisy = {name: self._noisy_effects(name, fits, voxel[name].effect) for name in tasks}
        pooling = PartialPooling.learned(noisy, self.covered, parcels.samples, smoother)
        arms = {"smoothed": smoothed_arm(smoother(fwhm)), "parcel": parcel_arm(parcels.labels)}
        if len(parcels.samples) > 1:
            arms["ensemble"] = ensemble_arm(parcels.samples)
        if posterior:
            arms["posterior"] = posterior_arm(parcels)
        arms["adaptive"] = Arm(pooling.pool)
        # Each arm holds a copy of a run, so at most two go at once.
        with runtime.at_most(2):
            fitted = runtime.map_threads(
                lambda name: self.fit_arm(arms[name], thresholds(name))[0], list(arms)
            )
        by_arm = {"voxel": voxel} | dict(zip(arms, fitted, strict=True))
        arms = arms | {"voxel": voxel_arm()}
        maps = {name: {arm: by_arm[arm][name] for arm in by_arm} for name in by_arm["parcel"]}
        for name in tasks:
            percent = self._percent(f"{name}%", fits)
            for arm, one in maps[name].items():
                gain = pooling.gains[name] if arm == "adaptive" else np.float32(1)
                pooled = None if percent is None else gain * arms[arm].of_map(percent, self.covered)
                maps[name][arm] = replace(one, effect=gain * one.effect, percent=pooled)
        return ArmsFit(maps, pooling, noisy)


def group_map(effects: np.ndarray, test: Thresholding) -> StatMap:
    """Test nodes × participants effects against 0; NaN marks a node that one lacks."""
    mean = second_level(list(effects.T))
    extremes = flipped_extremes(effects, test.n_flips(effects.shape[1]))
    return StatMap(mean.z, mean.size, mean.z, test, test.family_wise(extremes, len(effects)))
