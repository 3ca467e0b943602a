"""The result of `parcellate`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from bidsapp.correlations import pooled_correlation
from bidsapp.errors import UsageError

# One run's array, or a list with one for each run.
PerRun = np.ndarray | list[np.ndarray]


@dataclass(frozen=True, repr=False, eq=False)
class Parcellation:
    """A fitted parcellation, as `parcellate` returns it.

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
    timecourses : (n_parcels, n_volumes) array, a list of them, or None
        The mean of each parcel's nodes.
    posterior_timecourses, posterior_sd : (n_parcels, n_volumes) array, a list of them, or None
        Posterior mean and standard deviation, for `caesar` and `gmm-gp`; else None. Those of
        `gmm-gp` are in units of the median node's SD.
    connectivity : (n_parcels, n_parcels) array or None
        The mean of each block, for the `connectivity` method.
    node_maps : dict of (n_nodes,) arrays
        Per-node parameters, such as the `signal` and `noise` of `gmm-gp`, or the `confidence` of
        an adapted atlas.
    tables : dict of dicts of columns
        Diagnostics, such as the stability analysis of `vmf-mrf`.
    settings : dict
        Every setting of the fit, and under `fitted` the values taken from the data.
    n_parcels : int
        The highest label plus one.
    connectome, individual_connectome, atlas_connectome : (n_parcels, n_parcels) array or None
        Correlations between the parcels' series, computed on first use.

    See Also
    --------
    parcellate : Makes one from arrays.
    GroupAtlas : The result of `group_atlas`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.feature_extraction.image import grid_to_graph
    >>> from bidsapp import parcellate
    >>> rng = np.random.default_rng(0)
    >>> signal = np.repeat(rng.standard_normal((4, 200)), 100, axis=0)
    >>> data = signal + rng.standard_normal((400, 200))
    >>> fit = parcellate(data, grid_to_graph(20, 20), t_r=2.0)
    >>> np.bincount(fit.labels).tolist()
    [100, 100, 100, 100]
    >>> fit.timecourses.shape
    (4, 200)
    >>> fit.settings["method"]
    'caesar'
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
    # Each run's parcels × volumes, for `individual_connectome` and for `atlas_connectome`.
    _series: list[np.ndarray] | None = None
    _atlas_series: list[np.ndarray] | None = None

    @property
    def n_parcels(self) -> int:
        """The number of parcels.

        Returns
        -------
        int
            The highest label plus one. An atlas's labels keep their numbers, so any that it skips
            are counted too.

        Examples
        --------
        >>> import numpy as np
        >>> from sklearn.feature_extraction.image import grid_to_graph
        >>> from bidsapp import parcellate
        >>> data = np.random.default_rng(0).standard_normal((100, 50))
        >>> parcellate(data, grid_to_graph(10, 10), "ward", n_parcels=5).n_parcels
        5
        """
        return int(self.labels.max()) + 1

    @cached_property
    def connectome(self) -> np.ndarray | None:
        """The correlations between parcels that we recommend, with the runs pooled.

        Under an atlas it is `atlas_connectome`, which is the same measure in everyone. Otherwise
        it is `individual_connectome`.

        Returns
        -------
        (n_parcels, n_parcels) array or None
            Pearson's r, with NaN for a parcel without data. None for a precomputed matrix.

        See Also
        --------
        individual_connectome, atlas_connectome

        Examples
        --------
        >>> import numpy as np
        >>> from sklearn.feature_extraction.image import grid_to_graph
        >>> from bidsapp import parcellate
        >>> data = np.random.default_rng(0).standard_normal((100, 50))
        >>> fit = parcellate(data, grid_to_graph(10, 10), "ward", n_parcels=5)
        >>> np.allclose(fit.connectome, np.corrcoef(fit.timecourses))
        True
        """
        if self._atlas_series:
            return self.atlas_connectome
        return self.individual_connectome

    @cached_property
    def individual_connectome(self) -> np.ndarray | None:
        """The correlations between parcels within the participant's own boundaries.

        Under an adapted atlas, each parcel's series is that of the nodes that are surely in it.

        Returns
        -------
        (n_parcels, n_parcels) array or None
            Pearson's r, with the runs pooled. None for a precomputed matrix.

        See Also
        --------
        connectome : The recommended one.

        Examples
        --------
        >>> import numpy as np
        >>> from sklearn.feature_extraction.image import grid_to_graph
        >>> from bidsapp import parcellate
        >>> data = np.random.default_rng(0).standard_normal((100, 50))
        >>> fit = parcellate(data, grid_to_graph(10, 10), "ward", n_parcels=5)
        >>> fit.individual_connectome.shape
        (5, 5)
        """
        if not self._series:
            return None
        return pooled_correlation(self._series)

    @cached_property
    def atlas_connectome(self) -> np.ndarray | None:
        """The correlations between parcels within the unchanged boundaries of the atlas.

        Returns
        -------
        (n_parcels, n_parcels) array or None
            Pearson's r, with the runs pooled. None without an atlas.

        See Also
        --------
        connectome : The recommended one.

        Examples
        --------
        >>> import numpy as np
        >>> from sklearn.feature_extraction.image import grid_to_graph
        >>> from bidsapp import parcellate
        >>> data = np.random.default_rng(0).standard_normal((100, 50))
        >>> atlas = np.repeat([0, 1], 50)
        >>> fit = parcellate(data, grid_to_graph(10, 10), atlas=atlas, adapt=False)
        >>> fit.atlas_connectome.shape
        (2, 2)
        """
        if not self._atlas_series:
            return None
        return pooled_correlation(self._atlas_series)

    def credible_interval(self, level: float = 0.95) -> tuple[PerRun, PerRun]:
        """Return the bounds of the posterior time courses, volume by volume.

        They are `posterior_timecourses` ± z `posterior_sd`, where a standard normal variable lies
        within ±z with probability `level`.

        Parameters
        ----------
        level : float, default 0.95
            The probability inside the interval, between 0 and 1.

        Returns
        -------
        lower, upper : (n_parcels, n_volumes) arrays, or lists of them
            Lists, with one array for each run, if the data were a list.

        Raises
        ------
        ValueError
            If the method has no posterior time courses, which only `caesar` and `gmm-gp` have, or
            if `level` is not between 0 and 1.

        Examples
        --------
        >>> import numpy as np
        >>> from sklearn.feature_extraction.image import grid_to_graph
        >>> from bidsapp import parcellate
        >>> rng = np.random.default_rng(0)
        >>> signal = np.repeat(rng.standard_normal((4, 200)), 100, axis=0)
        >>> data = signal + rng.standard_normal((400, 200))
        >>> fit = parcellate(data, grid_to_graph(20, 20), t_r=2.0)
        >>> lower, upper = fit.credible_interval(0.9)
        >>> lower.shape
        (4, 200)
        >>> bool(np.all(lower < upper))
        True
        """
        mean = self.posterior_timecourses
        sd = self.posterior_sd
        if mean is None or sd is None:
            raise UsageError(
                f"{self.settings['method']} has no posterior time courses: use caesar or gmm-gp."
            )
        if not 0 < level < 1:
            raise UsageError(f"level must lie between 0 and 1, not {level}.")
        z = float(ndtri((1 + level) / 2))
        if not isinstance(mean, list):
            half_width = z * np.asarray(sd)
            return mean - half_width, mean + half_width
        lower = []
        upper = []
        for run_mean, run_sd in zip(mean, sd, strict=True):
            lower.append(run_mean - z * run_sd)
            upper.append(run_mean + z * run_sd)
        return lower, upper

    def predictive_log_likelihood(self, data: PerRun) -> float:
        """Score held-out data of the same nodes under a mixture's parcels and hyperparameters.

        Scores compare fits of one method, and the variants of `gmm-gp`.

        Parameters
        ----------
        data : (n_nodes, n_volumes) array, or a list of them
            As many arrays as were fitted, in the same order; their lengths may differ.

        Returns
        -------
        float
            The log marginal likelihood of the data, in nats. Higher is better.

        Raises
        ------
        ValueError
            If the method is not `vmf` or one of the `gmm` methods, or if the numbers of arrays or
            of nodes are not those of the fit.

        Examples
        --------
        The true four parcels predict new volumes better than two do:

        >>> import numpy as np
        >>> from sklearn.feature_extraction.image import grid_to_graph
        >>> from bidsapp import parcellate
        >>> rng = np.random.default_rng(0)
        >>> signal = np.repeat(rng.standard_normal((4, 200)), 100, axis=0)
        >>> train, test = np.hsplit(signal + rng.standard_normal((400, 200)), 2)
        >>> adjacency = grid_to_graph(20, 20)
        >>> two = parcellate(train, adjacency, "gmm-spherical", n_parcels=2)
        >>> four = parcellate(train, adjacency, "gmm-spherical", n_parcels=4)
        >>> bool(four.predictive_log_likelihood(test) > two.predictive_log_likelihood(test))
        True
        """
        if self._predictor is None:
            raise UsageError(
                f"{self.settings['method']} has no predictive likelihood: use vmf or a gmm method."
            )
        return self._predictor(data)

    def __repr__(self) -> str:
        method = self.settings["method"]
        return f"<Parcellation: {method}, {self.n_parcels} parcels of {len(self.labels)} nodes>"
