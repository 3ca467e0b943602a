"""`parcellate`: the one entry to every method."""

import warnings
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np

from bidsapp import runtime
from bidsapp.errors import UsageError
from bidsapp.graph.coassignment import stability
from bidsapp.graph.labels import connected_parts, count_parcels, indicator, renumber
from bidsapp.models.core import inputs
from bidsapp.models.core.convergence import is_rising, last_rise
from bidsapp.models.core.options import Count
from bidsapp.models.core.problem import Estimate, Problem
from bidsapp.models.core.runs import Run
from bidsapp.models.limits import require_feasible
from bidsapp.models.registry import Method, find_method, resolve_options
from bidsapp.models.result import Parcellation, PerRun

# Both bounds lie far above any method's default, and only refuse slips.
_SWEEP_COUNT = Count(high=10**6)
_CHAIN_COUNT = Count(high=10**4)


def parcellate(
    data: Any,
    adjacency: Any,
    method: str = "caesar",
    *,
    n_parcels: int | None = None,
    t_r: Any = None,
    frame_times: Any = None,
    n_sweeps: int | None = None,
    n_chains: int | None = None,
    random_state: Any = 0,
    n_jobs: int = 1,
    atlas: Any = None,
    atlas_covariance: Any = None,
    **options: Any,
) -> Parcellation:
    """Divide nodes, such as voxels or vertices, into parcels.

    Parameters
    ----------
    data : (n_nodes, n_volumes) array, or a list of them
        Runs that share a parcellation. Each node of each is z-scored. For a group, give a list of
        runs for each participant: they then weigh equally, whatever the lengths of their scans.
        Timing is given, and time courses are returned, for all the runs in order.
        With `method="connectivity", precomputed=True`: a square array or the path of a .npy file.
    adjacency : (n_nodes, n_nodes) sparse matrix
        Non-zero where two nodes are neighbours, as from scikit-learn's `grid_to_graph`.
    method : str, default "caesar"
        The Bayesian methods are "caesar", "ddcrp", "connectivity", "vmf-mrf", and the mixtures
        "vmf", "gmm-gp", "gmm-spherical", "gmm-diagonal" and "gmm-full". The baselines are "ward",
        "kmeans", "ncut", "region-growing", "local-similarity" and "random". See docs/methods.md.
    n_parcels : int, optional
        The number of parcels. Without it, the Bayesian methods infer the number, and the
        baselines take the one that `caesar` infers.
    t_r : float or list of floats, optional
        Seconds between volumes, for all runs or for each. With no timing, volumes are modelled as
        independent.
    frame_times : (n_volumes,) array, or a list of them, optional
        The time of each volume in seconds, for runs with gaps. It overrides `t_r`.
    n_sweeps, n_chains : int, optional
        Length and number of chains; each method has its defaults. By default, `caesar` and `ddcrp`
        sweep until their log posterior all but stops rising.
    random_state : int, numpy generator or None, default 0
        The same seed gives the same result for any `n_jobs`.
    n_jobs : int, default 1
        Threads; -1 uses every core.
    atlas : GroupAtlas, (n_nodes,) labels, or (n_nodes, n_parcels) probabilities, optional
        Adapt these parcels to the data instead of finding new ones, or with the option
        `adapt=False` apply them unchanged. Labels keep their numbers. Give no `method` or
        `n_parcels` with it.
    atlas_covariance : (n_parcels, n_parcels) array, optional
        The covariance of the parcels' time courses, indexed by label, which couples them.
    **options
        The method's own options, such as `min_parcel_size`. See docs/methods.md.

    Returns
    -------
    Parcellation
        Each node's label, the parcels' time courses and connectome, and the record of the chains.

    Raises
    ------
    ValueError
        If an argument or option is not valid, the shapes do not agree, the data are not finite,
        or the parcels that were asked for do not fit in the nodes.

    Warns
    -----
    ConvergenceWarning
        If the log posterior was still rising when the chains stopped.
    UserWarning
        Among other cases, if an option has no effect, or if the graph has more connected parts
        than `n_parcels`, so that connected parcels must be more.

    See Also
    --------
    group_atlas : Learn an atlas from several participants.
    Parcellator : The same methods as a scikit-learn estimator, on images.

    Examples
    --------
    Four stripes on a grid of 20 × 20 nodes, each with its own time course of 200 volumes:

    >>> import numpy as np
    >>> from sklearn.feature_extraction.image import grid_to_graph
    >>> from bidsapp import parcellate
    >>> rng = np.random.default_rng(0)
    >>> truth = np.repeat(np.arange(4), 100)
    >>> data = rng.standard_normal((4, 200))[truth] + rng.standard_normal((400, 200))
    >>> adjacency = grid_to_graph(20, 20)

    The default method infers their number:

    >>> fit = parcellate(data, adjacency, t_r=2.0)
    >>> fit
    <Parcellation: caesar, 4 parcels of 400 nodes>
    >>> np.array_equal(fit.labels, truth)
    True

    Two runs share one parcellation, here from a baseline, and each has its time courses:

    >>> runs = [data[:, :80], data[:, 80:]]
    >>> fit = parcellate(runs, adjacency, "ward", n_parcels=4)
    >>> [series.shape for series in fit.timecourses]
    [(4, 80), (4, 120)]
    """
    if atlas is not None:
        if method not in ("caesar", "individual") or n_parcels is not None:
            raise UsageError(
                "An atlas brings its own model and parcels: drop method and n_parcels."
            )
        method = "individual"
    spec = find_method(method, adaptation=atlas is not None).given(options)
    method_options = resolve_options(method, options)
    fit = spec.load()

    # Chains go on past `n_sweeps` only if the user left it to the method.
    most_sweeps = spec.most_sweeps if n_sweeps is None else 0
    n_sweeps = _SWEEP_COUNT.check("n_sweeps", n_sweeps, optional=True) or spec.n_sweeps
    n_chains = _CHAIN_COUNT.check("n_chains", n_chains, optional=True) or spec.n_chains

    with inputs.threads(n_jobs):
        run_counts = inputs.runs_per_participant(data)
        if options.get("precomputed"):
            matrix = inputs.check_matrix(data)
            runs = []
            n_nodes = len(matrix)
        else:
            matrix = None
            runs = _checked_runs(data, run_counts, t_r, frame_times)
            n_nodes = len(runs[0].values)
        graph = inputs.check_adjacency(adjacency, n_nodes)
        n_parcels = Count(high=n_nodes).check("n_parcels", n_parcels, optional=True)
        n_volumes = sum(run.n_volumes for run in runs)
        require_feasible(method, method_options, n_nodes, n_volumes, n_parcels)
        seed = inputs.check_seed(random_state)
        atlas_labels, covariance, probabilities = inputs.check_atlas(
            atlas, atlas_covariance, n_nodes
        )
        problem = Problem(
            runs=runs,
            graph=graph,
            n_parcels=n_parcels,
            n_sweeps=n_sweeps,
            n_chains=n_chains,
            seed=seed,
            options=method_options,
            matrix=matrix,
            atlas=atlas_labels,
            atlas_covariance=covariance,
            atlas_probabilities=probabilities,
            most_sweeps=most_sweeps,
            is_group=run_counts is not None,
        )
        problem = _with_a_parcel_for_each_part(problem, spec)
        _warn_of_idle_options(method, spec, options)

        estimate = fit(problem)

        settings = {"method": method, "n_parcels": n_parcels, "random_state": seed}
        settings.update(asdict(method_options))
        if estimate.traces:
            settings["n_sweeps"] = estimate.traces["n_parcels"].shape[1]
            settings["n_chains"] = n_chains
            estimate.fitted.update(_convergence(estimate, n_nodes))
        return _summarise(problem, estimate, settings, as_lists=inputs.is_list(data))


def _checked_runs(data: Any, run_counts: list[int] | None, t_r: Any, frame_times: Any) -> list[Run]:
    """Return one participant's runs or, if there are `run_counts`, all of a group's in order."""
    if run_counts is None:
        return inputs.check_runs(data, t_r, frame_times)
    arrays = list(chain.from_iterable(data))
    runs = inputs.check_runs(arrays, t_r, frame_times)
    return inputs.weighted_equally(runs, run_counts)


def _warn_of_idle_options(method: str, spec: Method, options: dict[str, Any]) -> None:
    for name, reason in spec.idle_options(options).items():
        warnings.warn(f"The option {name} has no effect on {method} here: {reason}.", stacklevel=3)


def _convergence(estimate: Estimate, n_nodes: int) -> dict[str, Any]:
    """Say whether the log posterior still rose at the end, and warn if by enough to matter.

    `converged` means no rise beyond noise, and `settled` none that is also over the tolerance.
    """
    trace = estimate.traces["log_posterior"]
    rise_matters = is_rising(trace, n_nodes, estimate.tolerance)
    if rise_matters:
        from sklearn.exceptions import ConvergenceWarning

        warnings.warn(
            f"The chains had not converged after {trace.shape[1]} sweeps: their log posterior was "
            "still rising. Raise n_sweeps.",
            ConvergenceWarning,
            stacklevel=3,
        )
    rise, _ = last_rise(trace)
    return {
        "converged": not is_rising(trace, n_nodes, tolerance=0),
        "settled": not rise_matters,
        "rise_per_node": rise / n_nodes,
        "rise_tolerance": estimate.tolerance,
    }


def _with_a_parcel_for_each_part(problem: Problem, spec: Method) -> Problem:
    """Raise `n_parcels` to the graph's number of connected parts, if parcels must be connected."""
    must_be_connected = spec.connected or getattr(problem.options, "connected", False)
    if problem.n_parcels is None or not must_be_connected:
        return problem
    n_parts = count_parcels(connected_parts(problem.graph))
    if n_parts <= problem.n_parcels:
        return problem
    warnings.warn(
        f"The nodes form {n_parts} separate pieces, and parcels never join pieces, so you "
        f"get {n_parts} parcels instead of {problem.n_parcels}. Mask out the islands, or ask "
        "for more parcels.",
        stacklevel=3,
    )
    return replace(problem, n_parcels=n_parts)


def _mean_series(runs: list[Run], weights: Any) -> list[np.ndarray]:
    """Return each run's parcels × volumes, under sparse parcels × nodes `weights`."""
    return runtime.map_threads(lambda run: run.means(weights), runs)


def _posterior_series(
    runs: list[Run], estimate: Estimate, labels: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each run's posterior mean and SD, as parcels × volumes, if the method has them."""
    if estimate.posterior is None:
        return [], []
    posteriors = runtime.map_threads(estimate.posterior, range(len(runs)), [labels] * len(runs))
    means = []
    sds = []
    for run, (mean, sd) in zip(runs, posteriors, strict=True):
        # A group's runs were fitted with their weight as their variance.
        scale = run.weight**0.5
        means.append(mean / scale)
        sds.append(sd / scale)
    return means, sds


def _renumbered_connectivity(estimate: Estimate, labels: np.ndarray) -> np.ndarray | None:
    """Reorder the estimate's parcels × parcels, whose parcels have other numbers in `labels`."""
    if estimate.connectivity is None:
        return None
    _, first_nodes = np.unique(labels, return_index=True)
    old_numbers = estimate.labels[first_nodes]
    return estimate.connectivity[np.ix_(old_numbers, old_numbers)]


def _like_input(per_run: list[np.ndarray], as_list: bool) -> PerRun | None:
    """Return a list for data that were a list, else the one array, or None if there is none."""
    if not per_run:
        return None
    if as_list:
        return per_run
    return per_run[0]


def _summarise(
    problem: Problem, estimate: Estimate, settings: dict[str, Any], as_lists: bool
) -> Parcellation:
    """Add to a method's estimate what all methods share: time courses, and stability."""
    runs = problem.runs
    labels = estimate.labels
    if problem.atlas is None:
        labels = renumber(labels)
    samples = estimate.samples
    if samples is None:
        samples = labels[np.newaxis]

    means = _mean_series(runs, indicator(labels))
    posterior_means, posterior_sds = _posterior_series(runs, estimate, labels)
    node_stability = stability(samples, labels)
    atlas_series = None
    if problem.atlas is not None:
        atlas_series = _mean_series(runs, indicator(problem.atlas))
    individual_series = means
    if estimate.cores is not None:
        individual_series = _mean_series(runs, estimate.cores)

    return Parcellation(
        labels=labels,
        stability=node_stability,
        samples=samples,
        traces=estimate.traces,
        timecourses=_like_input(means, as_lists),
        posterior_timecourses=_like_input(posterior_means, as_lists),
        posterior_sd=_like_input(posterior_sds, as_lists),
        connectivity=_renumbered_connectivity(estimate, labels),
        node_maps=estimate.node_maps,
        tables=estimate.tables,
        settings={**settings, "fitted": estimate.fitted},
        _predictor=estimate.predictor,
        _atlas_series=atlas_series,
        _series=individual_series,
    )
