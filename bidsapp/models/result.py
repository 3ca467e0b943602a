"""The result of `parcellate`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from bidsapp.correlations import pooled_correlation
from bidsapp.errors import UsageError

PerRun = np.ndarray | list[np.ndarray]


@dataclass(frozen=True, repr=False, eq=False)
class Parcellation:
    """A fitted parcellation.

    Time courses are in units of the z-scored data. They are one `(n_parcels, n_volumes)` array,
    or a list of them if the data were a list, or None for a precomputed matrix.

    Attributes
    ----------
    labels : (n_nodes,) array
        Each node's parcel, from 0 to `n_parcels - 1`.
    stability : (n_nodes,) array
        Agreement between chains: how often, over `samples`, a node is with the other nodes of its
        parcel. It is as high on noise as on a brain, so it is no measure of reliability. It is 1
        everywhere for the baselines, which have one sample.
    samples : (n_samples, n_nodes) array
        Parcellations drawn by the chains, chain after chain.
    traces : dict of (n_chains, n_sweeps) arrays
        `log_posterior` (up to a constant) and `n_parcels`. Empty for the baselines.
    timecourses
        The mean of each parcel's nodes.
    posterior_timecourses, posterior_sd
        Posterior mean and standard deviation, for `caesar` and `gmm-gp`; else None. Those of
        `gmm-gp` are in units of the median node's SD.
    connectivity : (n_parcels, n_parcels) array or None
        The mean of each block, for the `connectivity` method.
    node_maps : dict of (n_nodes,) arrays
        Per-node parameters, such as the `signal` and `noise` of `gmm-gp`.
    tables : dict of dicts of columns
        Diagnostics, such as the stability analysis of `vmf-mrf`.
    settings : dict
        Every setting of the fit, and under `fitted` the values taken from the data.
    """

    labels: np.ndarray
    stability: np.ndarray
    samples: np.ndarray
    traces: dict[str, np.ndarray]
    timecourses: PerRun | None
    posterior_timecourses: PerRun | None
    posterior_sd: PerRun | None
    connectivity: np.ndarray | None
    node_maps: dict[str, np.ndarray]
    tables: dict[str, dict[str, Any]]
    settings: dict[str, Any]
    _predictor: Any = None
    _series: list[np.ndarray] | None = None
    _atlas_series: list[np.ndarray] | None = None

    @property
    def n_parcels(self) -> int:
        return int(self.labels.max()) + 1

    @cached_property
    def connectome(self) -> np.ndarray | None:
        """The parcels × parcels correlation that we recommend, with the runs pooled.

        Under an atlas it is `atlas_connectome`, which is the same measure in everyone.
        """
        return self.atlas_connectome if self._atlas_series else self.individual_connectome

    @cached_property
    def individual_connectome(self) -> np.ndarray | None:
        """The same within the participant's own boundaries.

        Under an adapted atlas, each parcel's series is that of the nodes that are surely in it.
        """
        return pooled_correlation(self._series) if self._series else None

    @cached_property
    def atlas_connectome(self) -> np.ndarray | None:
        """The same within the unchanged boundaries of the atlas, or None without an atlas."""
        return pooled_correlation(self._atlas_series) if self._atlas_series else None

    def credible_interval(self, level: float = 0.95) -> tuple[PerRun, PerRun]:
        """Return the lower and upper bounds of the posterior time courses, volume by volume."""
        mean, spread = self.posterior_timecourses, self.posterior_sd
        if mean is None or spread is None:
            raise UsageError(
                f"{self.settings['method']} has no posterior time courses: use caesar or gmm-gp."
            )
        if not 0 < level < 1:
            raise UsageError(f"level must lie between 0 and 1, not {level}.")
        width = float(ndtri((1 + level) / 2))
        if isinstance(mean, list):
            runs = list(zip(mean, spread, strict=True))
            return [m - width * s for m, s in runs], [m + width * s for m, s in runs]
        return mean - width * np.asarray(spread), mean + width * np.asarray(spread)

    def predictive_log_likelihood(self, data: PerRun) -> float:
        """Score held-out data of the same nodes under a mixture's parcels and hyperparameters.

        Give as many arrays as were fitted, in the same order; their lengths may differ. Scores
        compare fits of one method, and the variants of `gmm-gp`.
        """
        if self._predictor is None:
            raise UsageError(
                f"{self.settings['method']} has no predictive likelihood: use vmf or a gmm method."
            )
        return self._predictor(data)

    def __repr__(self) -> str:
        method, n_nodes = self.settings["method"], len(self.labels)
        return f"<Parcellation: {method}, {self.n_parcels} parcels of {n_nodes} nodes>"
