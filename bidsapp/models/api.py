"""`parcellate`: the one entry to every method."""

import warnings
from dataclasses import asdict, replace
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
from bidsapp.models.limits import require_feasible
from bidsapp.models.registry import Method, find_method, resolve_options
from bidsapp.models.result import Parcellation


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
    """Divide nodes into parcels.

    Parameters
    ----------
    data : (n_nodes, n_volumes) array, or a list of them
        Runs that share a parcellation. Each node of each is z-scored. For a group, give a list of
        runs for each participant: they then weigh equally, whatever the lengths of their scans.
        Timing is given, and time courses are returned, for all the runs in order.
        With `method="connectivity", precomputed=True`: a square array or the path of a .npy file.
    adjacency : (n_nodes, n_nodes) sparse matrix
        Non-zero where two nodes are neighbours.
    method : str
        See docs/methods.md.
    n_parcels : int, optional
        The number of parcels. Without it, the Bayesian methods infer the number, and the
        baselines take the one that `caesar` infers.
    t_r : float or list of floats, optional
        Seconds between volumes. With no timing, volumes are modelled as independent.
    frame_times : array or list of arrays, optional
        The time of each volume in seconds, for runs with gaps. It overrides `t_r`.
    n_sweeps, n_chains : int, optional
        Length and number of chains; each method has its defaults. By default, `caesar` and `ddcrp`
        sweep until their log posterior all but stops rising. A `ConvergenceWarning` says if it had
        not.
    random_state : int, numpy generator or None
        The same seed gives the same result for any `n_jobs`.
    n_jobs : int
        Threads; -1 uses every core.
    atlas : GroupAtlas, (n_nodes,) labels, or (n_nodes, n_parcels) probabilities, optional
        Adapt these parcels to the data instead of finding new ones, or with the option
        `adapt=False` apply them unchanged. Labels keep their numbers.
    atlas_covariance : square array, optional
        The covariance of the parcels' time courses, indexed by label, which couples them.
    **options
        The method's own options.
    """
    if atlas is not None:
        if method not in ("caesar", "individual") or n_parcels is not None:
            raise UsageError(
                "An atlas brings its own model and parcels: drop method and n_parcels."
            )
        method = "individual"
    spec = find_method(method, atlas is not None).given(options)
    typed = resolve_options(method, options)
    fit = spec.load()
    most_sweeps = spec.most_sweeps if n_sweeps is None else 0
    n_sweeps = Count(high=10**6).check("n_sweeps", n_sweeps, optional=True) or spec.n_sweeps
    n_chains = Count(high=10**4).check("n_chains", n_chains, optional=True) or spec.n_chains
    with inputs.threads(n_jobs):
        matrix = inputs.check_matrix(data) if options.get("precomputed") else None
        counts = inputs.by_participant(data)
        data = [run for own in data for run in own] if counts else data
        runs = inputs.check_runs(data, t_r, frame_times) if matrix is None else []
        runs = inputs.weighted_equally(runs, counts) if counts else runs
        graph = inputs.check_adjacency(adjacency, len(runs[0].values if matrix is None else matrix))
        n_parcels = Count(high=graph.n_nodes).check("n_parcels", n_parcels, optional=True)
        require_feasible(
            method, typed, graph.n_nodes, sum(run.n_volumes for run in runs), n_parcels
        )
        seed = inputs.check_seed(random_state)
        given = inputs.check_atlas(atlas, atlas_covariance, graph.n_nodes)
        problem = Problem(
            runs, graph, n_parcels, n_sweeps, n_chains, seed, typed, matrix, *given, most_sweeps
        )
        problem = _made_feasible(replace(problem, is_group=bool(counts)), spec)
        _warn_of_idle_options(method, spec, options)
        estimate = fit(problem)
        settings = {"method": method, "n_parcels": n_parcels, "random_state": seed, **asdict(typed)}
        if estimate.traces:
            settings |= {"n_sweeps": estimate.traces["n_parcels"].shape[1], "n_chains": n_chains}
            estimate.fitted.update(_convergence(estimate, graph.n_nodes))
        return _summarise(problem, estimate, settings, inputs.is_list(data))


def _warn_of_idle_options(method: str, spec: Method, given: dict[str, Any]) -> None:
    for name, reason in spec.idle_options(given).items():
        warnings.warn(f"The option {name} has no effect on {method} here: {reason}.", stacklevel=3)


def _convergence(estimate: Estimate, n_nodes: int) -> dict[str, Any]:
    """Say whether the log posterior still rose: by more than chance, and by enough to matter."""
    trace = estimate.traces["log_posterior"]
    if climbing := is_rising(trace, n_nodes, estimate.tolerance):
        from sklearn.exceptions import ConvergenceWarning

        warnings.warn(
            f"The chains had not converged after {trace.shape[1]} sweeps: their log posterior was "
            "still rising. Raise n_sweeps.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return {
        "converged": not is_rising(trace, n_nodes, 0),
        "settled": not climbing,
        "rise_per_node": last_rise(trace)[0] / n_nodes,
        "rise_tolerance": estimate.tolerance,
    }


def _made_feasible(problem: Problem, spec: Method) -> Problem:
    if problem.n_parcels is None:
        return problem
    n_pieces = count_parcels(connected_parts(problem.graph))
    if (
        spec.connected or getattr(problem.options, "connected", False)
    ) and n_pieces > problem.n_parcels:
        warnings.warn(
            f"The nodes form {n_pieces} separate pieces, and parcels never join pieces, so you "
            f"get {n_pieces} parcels instead of {problem.n_parcels}. Mask out the islands, or ask "
            "for more parcels.",
            stacklevel=3,
        )
        return replace(problem, n_parcels=n_pieces)
    return problem


def _summarise(
    problem: Problem, estimate: Estimate, settings: dict[str, Any], listed: bool
) -> Parcellation:
    labels = renumber(estimate.labels) if problem.atlas is None else estimate.labels
    samples = labels[None] if estimate.samples is None else estimate.samples

    def series(weights: Any) -> list[np.ndarray]:
        return runtime.map_threads(lambda run: run.means(weights), problem.runs)

    means = series(indicator(labels))
    posteriors, scales = [], [run.weight**0.5 for run in problem.runs]
    if estimate.posterior:
        posteriors = runtime.map_threads(
            estimate.posterior, range(len(means)), [labels] * len(means)
        )
    connectivity = estimate.connectivity
    if connectivity is not None:
        old = estimate.labels[np.unique(labels, return_index=True)[1]]
        connectivity = connectivity[np.ix_(old, old)]

    def like_input(per_run: list[np.ndarray]) -> Any:
        return (per_run if listed else per_run[0]) if per_run else None

    return Parcellation(
        labels=labels,
        stability=stability(samples, labels),
        samples=samples,
        traces=estimate.traces,
        timecourses=like_input(means),
        posterior_timecourses=like_input(
            [one[0] / s for one, s in zip(posteriors, scales, strict=False)]
        ),
        posterior_sd=like_input([one[1] / s for one, s in zip(posteriors, scales, strict=False)]),
        connectivity=connectivity,
        node_maps=estimate.node_maps,
        tables=estimate.tables,
        settings={**settings, "fitted": estimate.fitted},
        _predictor=estimate.predictor,
        _atlas_series=None if problem.atlas is None else series(indicator(problem.atlas)),
        _series=means if estimate.cores is None else series(estimate.cores),
    )
