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

# Each arm holds a copy of a run, so only this many are fitted at once.
_MOST_ARMS_AT_ONCE = 2


@dataclass(frozen=True)
class StatMap:
    """One contrast in one arm.

    Attributes
    ----------
    z, effect : (n_nodes,) arrays
        Each node's score and effect. A participant's effects are in SDs of the cleaned signal.
    tested : (n_tests,) array
        One z for each test: for each parcel, if the nodes of a parcel share one.
    test
        How the map is thresholded.
    threshold
        The z to exceed for the family-wise error.
    percent : (n_nodes,) array or None
        The effect in percent signal change.
    pair : (n_nodes,) array or None
        Where several pairs of groups are compared, which one each node's values are of, from 1;
        0 is none.
    pairs
        The names of those pairs.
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
        """Return the threshold of the correction that was asked for."""
        if self.test.correction == "fdr":
            return self.fdr_threshold
        return self.threshold

    def above(self, threshold: float) -> np.ndarray:
        """Flag the nodes whose z, or |z| in a two-sided test, exceeds `threshold`."""
        return self.test.evidence(self.z) > threshold

    @property
    def significant(self) -> np.ndarray:
        return self.above(self.chosen_threshold)

    @property
    def n_opposite(self) -> int:
        """Count the nodes that a one-sided test of the other direction would pass."""
        if self.test.two_sided:
            return 0
        negated = replace(self, z=-self.z, tested=-self.tested)
        return int(negated.significant.sum())


# By contrast, then by arm.
Maps = dict[str, dict[str, StatMap]]


class Seed(NamedTuple):
    """A seed region.

    Attributes
    ----------
    inside : (n_nodes,) array
        Flags the nodes whose mean is the regressor.
    zone : (n_nodes,) array
        Flags the nodes that share its noise.
    """

    inside: np.ndarray
    zone: np.ndarray


class ArmsFit(NamedTuple):
    """What fitting every arm gives.

    Attributes
    ----------
    maps
        By contrast or seed, and then by arm.
    pooling
        What the adaptive arm learned.
    noisy_effects : dict of (n_nodes, 1 + n_maps) arrays
        What it learned from: by contrast, the effect of single nodes and then its `noise_maps`.
    """

    maps: Maps
    pooling: PartialPooling
    noisy_effects: dict[str, np.ndarray]


@dataclass(frozen=True)
class Glm:
    """The runs of a GLM, which are combined as fixed effects, and what is asked of them.

    Attributes
    ----------
    runs, designs
        Each run's data, and its design.
    contrasts
        By name, each contrast's weights on the regressors.
    seeds
        By name. Each gets a map from a model of its own, without the task.
    test
        How the maps are thresholded.
    peaks
        By regressor, the height that its percent signal change refers to; 1 if absent.
    """

    runs: Sequence[CleanData]
    designs: Sequence[Design]
    contrasts: Weights
    seeds: Mapping[str, Seed] = field(default_factory=dict)
    test: Thresholding = field(default_factory=Thresholding)
    peaks: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def covered(self) -> np.ndarray:
        """Flag the nodes for which any run has data."""
        return np.any([run.spread > 0 for run in self.runs], axis=0)

    def fit(
        self,
        parcels: Parcellation,
        smoother: Callable[[float], Smooth],
        fwhm: float,
        posterior: bool = False,
        like: Maps | None = None,
    ) -> ArmsFit:
        """Fit every arm that the parcellation allows.

        Parameters
        ----------
        parcels
            With several samples, it also gives the ensemble arm.
        smoother
            As `Geometry.smoother`.
        fwhm
            That of the smoothed arm, in mm.
        posterior
            Whether to fit the posterior arm.
        like
            Maps whose thresholds are taken over, which saves drawing null maps.
        """
        # Single nodes go first, since the adaptive arm learns from their effects.
        voxel = voxel_arm()
        voxel_maps, fits = self._with_peak_contrasts().fit_arm(voxel, _thresholds_of(like, "voxel"))
        estimable = [name for name in self.contrasts if name in voxel_maps]
        noisy_effects = {
            name: self._noisy_effects(name, fits, voxel_maps[name].effect) for name in estimable
        }
        pooling = PartialPooling.learned(noisy_effects, self.covered, parcels.samples, smoother)

        arms = {"smoothed": smoothed_arm(smoother(fwhm)), "parcel": parcel_arm(parcels.labels)}
        if len(parcels.samples) > 1:
            arms["ensemble"] = ensemble_arm(parcels.samples)
        if posterior:
            arms["posterior"] = posterior_arm(parcels)
        arms["adaptive"] = Arm(pooling.pool)
        by_arm = {"voxel": voxel_maps} | self._fit_arms(arms, like)
        arms["voxel"] = voxel

        # The voxel arm also has the contrasts of peak responses, which are no maps to return.
        maps: Maps = {}
        for name in by_arm["parcel"]:
            maps[name] = {arm: arm_maps[name] for arm, arm_maps in by_arm.items()}
        for name in estimable:
            percent = self._percent(_peak_name(name), fits)
            for arm, stat_map in maps[name].items():
                gain = pooling.gains[name] if arm == "adaptive" else np.float32(1)
                arm_percent = None
                if percent is not None:
                    arm_percent = gain * arms[arm].of_map(percent, self.covered)
                maps[name][arm] = replace(
                    stat_map, effect=gain * stat_map.effect, percent=arm_percent
                )
        return ArmsFit(maps=maps, pooling=pooling, noisy_effects=noisy_effects)

    def fit_arm(
        self, arm: Arm, thresholds: Mapping[str, float] | None = None
    ) -> tuple[dict[str, StatMap], list[dict[str, Effect]]]:
        """Fit one `arm`. Family-wise `thresholds` that are known, by name, are not drawn again.

        Returns
        -------
        maps
            By contrast or seed, without the contrasts that no run can estimate.
        fits
            For each run, its effects by contrast.
        """
        maps: dict[str, StatMap] = {}
        fits: list[dict[str, Effect]] = []
        if self.contrasts:
            threshold = self._known_threshold(thresholds or {})
            fits, extremes = self._run_effects(arm, with_null=threshold is None)
            if extremes is not None:
                n_tests = len(self.covered)
                if arm.labels is not None:
                    n_tests = count_parcels(arm.labels)
                threshold = self.test.family_wise(extremes, n_tests)
            maps = self._maps(arm, fits, threshold or np.inf)
        for name, seed in self.seeds.items():
            seed_maps, _ = self._seeded(name).fit_arm(apart_from(arm, seed.zone), thresholds)
            maps |= seed_maps
        return maps, fits

    def by_parcel(self, labels: np.ndarray, n_parcels: int) -> dict[str, Effect]:
        """Return by contrast the effects in the `n_parcels` parcels of (n_nodes,) `labels`.

        Each parcel's mean is whitened as its nodes are, so that its effect is the mean of theirs.
        """
        effects: dict[str, Effect] = {}
        for run, design in zip(self.runs, self.designs, strict=True):
            means = np.nan_to_num(covered_means(run, labels, n_parcels))
            fit = fit_run(means, design, self.contrasts, typical=run.data)
            for name, effect in fit.effects.items():
                if name in effects:
                    effects[name] += effect
                else:
                    effects[name] = effect
        return effects

    def _fit_arms(self, arms: dict[str, Arm], like: Maps | None) -> dict[str, dict[str, StatMap]]:
        """Fit the arms in threads, and return their maps by arm and then by contrast."""

        def maps_of(name: str) -> dict[str, StatMap]:
            maps, _ = self.fit_arm(arms[name], _thresholds_of(like, name))
            return maps

        # The last arm takes the longest, so it starts first.
        names = list(reversed(arms))
        with runtime.at_most(_MOST_ARMS_AT_ONCE):
            fitted = dict(zip(names, runtime.map_threads(maps_of, names), strict=True))
        return {name: fitted[name] for name in arms}

    def _known_threshold(self, thresholds: Mapping[str, float]) -> float | None:
        """Return that of any contrast, since all contrasts of an arm share one."""
        for name in self.contrasts:
            if name in thresholds:
                return thresholds[name]
        return None

    def _with_peak_contrasts(self) -> "Glm":
        """Add each contrast again as one of peak responses, under its `_peak_name`."""
        contrasts = dict(self.contrasts)
        for name, weights in self.contrasts.items():
            contrasts[_peak_name(name)] = {
                regressor: weight * self.peaks.get(regressor, 1)
                for regressor, weight in weights.items()
            }
        return replace(self, contrasts=contrasts)

    def _seeded(self, name: str) -> "Glm":
        """Return the GLM whose one regressor is a seed's mean, the same for every arm."""
        designs = []
        for run, design in zip(self.runs, self.designs, strict=True):
            regressor = np.zeros(design.volumes[-1] + 1)
            regressor[design.volumes] = run.data[self.seeds[name].inside].mean(axis=0)
            deviation = regressor[design.volumes].std()
            if deviation:
                regressor /= deviation
            designs.append(replace(design, regressors={name: regressor}))
        return Glm(runs=self.runs, designs=designs, contrasts={name: {name: 1.0}}, test=self.test)

    def _run_effects(
        self, arm: Arm, with_null: bool
    ) -> tuple[list[dict[str, Effect]], np.ndarray | None]:
        """Return each run's effects and, if `with_null`, the (2, n_maps) extremes of null maps.

        The null maps are those of the longest run that can estimate a contrast.
        """
        fits: list[dict[str, Effect]] = [{} for _ in self.runs]
        extremes = None
        longest_first = np.argsort([-len(design.volumes) for design in self.designs], kind="stable")
        for number in longest_first:
            run = self.runs[number]
            design = self.designs[number]
            smoother = None
            if arm.smoother and arm.labels is not None:
                smoother = arm.smoother(design, arm.labels)
            n_null_maps = 0
            if with_null and extremes is None:
                n_null_maps = self.test.n_null_maps
            fit = fit_run(
                arm.pool(run.data, run.spread), design, self.contrasts, smoother, n_null_maps
            )
            fits[number] = fit.effects
            if n_null_maps:
                extremes = fit.extremes
        return fits, extremes

    def _maps(
        self, arm: Arm, fits: list[dict[str, Effect]], threshold: float
    ) -> dict[str, StatMap]:
        """Combine each contrast over the runs that estimate it."""
        maps = {}
        for name in self.contrasts:
            effects = [fit[name] for fit in fits if name in fit]
            if not effects:
                continue
            combined = sum(effects[1:], start=effects[0])
            z = combined.z
            maps[name] = StatMap(
                z=arm.to_nodes(z),
                effect=arm.to_nodes(combined.size),
                tested=z,
                test=self.test,
                threshold=threshold,
            )
        return maps

    def _noisy_effects(
        self, name: str, fits: list[dict[str, Effect]], effect: np.ndarray
    ) -> np.ndarray:
        """Put a contrast's (n_nodes,) `effect` before its `noise_maps`, averaged over the runs."""
        rng = np.random.default_rng(0)
        noise: np.ndarray | np.float32 = np.float32(0)
        n_runs = 0
        for run, design, fit in zip(self.runs, self.designs, fits, strict=True):
            vector = design.vector(self.contrasts[name])
            if vector is None:
                continue
            variance = float(fit[name].variance.mean())
            noise = noise + noise_maps(run.data, design, vector, variance, rng)
            n_runs += 1
        return np.column_stack([effect, noise / np.float32(n_runs)])

    def _percent(self, name: str, fits: list[dict[str, Effect]]) -> np.ndarray | None:
        """Return a contrast's (n_nodes,) percent signal change; None if a run has no mean."""
        in_percent = []
        n_runs = []
        for run, fit in zip(self.runs, fits, strict=True):
            if name not in fit:
                continue
            percent_per_sd = run.percent
            if percent_per_sd is None:
                return None
            in_percent.append(percent_per_sd * fit[name].total)
            n_runs.append(fit[name].n_runs)
        if not in_percent:
            return None
        return sum(in_percent) / np.maximum(sum(n_runs), 1)


def _peak_name(contrast: str) -> str:
    return f"{contrast}%"


def _thresholds_of(maps: Maps | None, arm: str) -> dict[str, float]:
    """Return by contrast the family-wise thresholds of an arm, as far as `maps` have them."""
    if maps is None:
        return {}
    return {name: by_arm[arm].threshold for name, by_arm in maps.items() if arm in by_arm}


def group_map(effects: np.ndarray, test: Thresholding) -> StatMap:
    """Test nodes × participants `effects` against 0; NaN marks a node that a participant lacks.

    The threshold for `test` comes from flipping the participants' signs.
    """
    n_nodes, n_participants = effects.shape
    mean = second_level(list(effects.T))
    extremes = flipped_extremes(effects, test.n_flips(n_participants))
    return StatMap(
        z=mean.z,
        effect=mean.size,
        tested=mean.z,
        test=test,
        threshold=test.family_wise(extremes, n_nodes),
    )
