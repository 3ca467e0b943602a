"""Von Mises-Fisher parcels under a Markov random field, by graph cuts (Ryali et al. 2013)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from bidsapp.core.bessel import concentration, log_scale, log_sphere_mean
from bidsapp.core.expansion import energy, expand
from bidsapp.core.graph import Graph, count_parcels, indicator, renumber
from bidsapp.core.series import concatenate
from bidsapp.methods.link_chains import traces_of
from bidsapp.methods.problem import Estimate, Problem
from bidsapp.methods.reshape import reshaped, split_to
from bidsapp.methods.runtime import State, map_chains, run_rounds

_HIGHEST_BETA = 20.0
_N_UNSMOOTHED_STEPS = 3
_N_PAIRS = 100_000
_AMBIGUOUS = (0.1, 0.9)


def pseudo_likelihood_betas(
    costs: np.ndarray, graph: Graph, labels: np.ndarray, betas: np.ndarray
) -> np.ndarray:
    """Maximise Eq. 16 over (β_s, β_l) from the given values, on at most 2,000 nodes."""
    nodes = np.arange(0, len(labels), len(labels) // min(2000, 10**6 // len(costs)) + 1)
    agreeing = (graph.matrix()[nodes] @ indicator(labels, len(costs)).T).toarray()
    # A label gains β_s for each neighbour that has it, and costs β_l if none does.
    terms = np.stack([agreeing, -1.0 * (agreeing == 0)], axis=-1)
    data, chosen = -costs[:, nodes].T.astype(float), (np.arange(len(nodes)), labels[nodes])

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(data + terms @ values, axis=1)
        expected = np.exp(logs).ravel() @ terms.reshape(-1, 2)
        return -logs[chosen].mean(), (expected - terms[chosen].sum(axis=0)) / len(nodes)

    bounds = [(0, max(_HIGHEST_BETA, beta)) for beta in betas]
    return minimize(
        loss,
        betas,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxiter": 10, "gtol": 1e-3},
    ).x


@dataclass(frozen=True)
class _Restart:
    """One fit from random labels. `directions` are unit vectors; `fixed` keeps every label."""

    directions: np.ndarray
    graph: Graph
    n_labels: int
    fixed: bool
    n_iterations: int

    def _fitted(self, lengths: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return concentrations and log normalisers from the lengths of the parcels' sums."""
        n_volumes = self.directions.shape[1]
        order = n_volumes / 2 - 1
        # The raw ‖r‖/n would give a parcel of one node infinite concentration.
        kappa = np.array([concentration(n_volumes, mean) for mean in lengths / (sizes + 1)])
        return kappa, np.array([log_sphere_mean(order, log_scale(order), value) for value in kappa])

    def _costs(self, labels: np.ndarray) -> np.ndarray:
        sums = indicator(labels) @ self.directions
        lengths = np.maximum(np.linalg.norm(sums, axis=1), 1e-9)
        kappa, normaliser = self._fitted(lengths, np.bincount(labels))
        costs = (sums * (-kappa / lengths)[:, None]).astype(np.float32) @ self.directions.T
        costs += normaliser[:, None].astype(np.float32)
        return costs

    def _merged(self, labels: np.ndarray, smoothness: float, label_cost: float) -> np.ndarray:
        """Merge pairs where that lowers the energy once their mean is refitted; a cut cannot."""
        members, sizes = indicator(labels), np.bincount(labels)
        sums = (members @ self.directions).astype(float)
        gram, (first, second) = sums @ sums.T, np.triu_indices(len(sizes), 1)
        squares = np.diag(gram)

        def data_cost(squared: np.ndarray, n: np.ndarray) -> np.ndarray:
            lengths = np.sqrt(np.maximum(squared, 0))
            kappa, normaliser = self._fitted(lengths, n)
            return n * normaliser - kappa * lengths

        apart = data_cost(squares, sizes)
        joined = data_cost(
            squares[first] + squares[second] + 2 * gram[first, second], sizes[first] + sizes[second]
        )
        border = (members @ self.graph.matrix() @ members.T).toarray()[first, second]
        gain = apart[first] + apart[second] - joined + smoothness * border + label_cost
        target = np.arange(len(sizes))
        used: set[int] = set()
        for pair in np.argsort(-gain, kind="stable")[: np.count_nonzero(gain > 0)]:
            if not used & {first[pair], second[pair]}:
                target[second[pair]] = first[pair]
                used |= {first[pair], second[pair]}
        return renumber(target[labels])

    def _random_start(self, rng: np.random.Generator) -> np.ndarray:
        # Random labels give every parcel the same mean, and the first cut would keep just one.
        means = self.directions[rng.choice(len(self.directions), self.n_labels, replace=False)]
        for _ in range(_N_UNSMOOTHED_STEPS):
            labels = renumber(np.argmax(self.directions @ means.T, axis=1))
            means = indicator(labels) @ self.directions
            means /= np.maximum(np.linalg.norm(means, axis=1, keepdims=True), 1e-9)
        return labels

    def __call__(self, betas: np.ndarray, rng: np.random.Generator) -> State:
        labels = self._random_start(rng)
        trace: list[tuple[float, int]] = []
        # A label also pays for its mean direction (Akaike), or noise would keep twins apart.
        complexity = self.directions.shape[1]
        while len(trace) < self.n_iterations:
            if self.fixed:
                labels = split_to(self.directions, labels, self.n_labels)
            costs, before = self._costs(labels), labels.copy()
            label_cost = 0 if self.fixed else betas[1] + complexity
            expand(costs, self.graph, labels, rng.permutation(len(costs)), betas[0], label_cost)
            total = energy(costs, self.graph, labels, betas[0], label_cost)
            if trace:
                betas = pseudo_likelihood_betas(costs, self.graph, labels, betas)
            labels = (
                renumber(labels)
                if self.fixed
                else self._merged(renumber(labels), betas[0], label_cost)
            )
            trace.append((-total, count_parcels(labels)))
            if (
                len(trace) > 1
                and count_parcels(labels) == count_parcels(before)
                and abs(total + trace[-2][0]) < 1e-3 * abs(total)
            ):
                break
        trace += trace[-1:] * (self.n_iterations - len(trace))
        return {"labels": labels, "betas": betas, "trace": np.array(trace)}


def _node_pairs(n_nodes: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    if n_nodes**2 <= 2 * _N_PAIRS:
        first, second = np.triu_indices(n_nodes, 1 if n_nodes > 1 else 0)
        return first, second
    first = rng.integers(n_nodes, size=_N_PAIRS)
    return first, (first + rng.integers(1, n_nodes, _N_PAIRS)) % n_nodes


def _stability(
    groups: list[list[State]], starts: list[float], rng: np.random.Generator
) -> tuple[int, int, dict]:
    """Pick the starting value whose restarts agree best, and its most typical restart."""
    first, second = _node_pairs(len(groups[0][0]["labels"]), rng)
    bins, ranks = np.linspace(0, 1, 11), []
    histogram: list[tuple] = []
    counts: list[tuple] = []
    for start, group in zip(starts, groups, strict=True):
        together = np.array([state["labels"][first] == state["labels"][second] for state in group])
        consensus, n_found = (
            together.mean(axis=0),
            [count_parcels(state["labels"]) for state in group],
        )
        shares = np.histogram(consensus, bins)[0] / len(consensus)
        histogram += zip([start] * 10, bins[:-1], bins[1:], shares, np.cumsum(shares), strict=True)
        counts += [
            (start, *pair) for pair in zip(*np.unique(n_found, return_counts=True), strict=True)
        ]
        ambiguous = np.mean((consensus > _AMBIGUOUS[0]) & (consensus < _AMBIGUOUS[1]))
        # One parcel is perfectly stable, and says nothing.
        ranks.append(
            (
                np.median(n_found) < 2,
                ambiguous,
                int(np.argmin(np.sum((together - consensus) ** 2, axis=1))),
            )
        )
    chosen = min(range(len(groups)), key=lambda number: ranks[number][:2])
    tables = {
        "consensushistogram": dict(
            zip(
                ("beta_s_start", "from", "to", "share", "cdf"),
                zip(*histogram, strict=True),
                strict=True,
            )
        ),
        "clustercounts": dict(
            zip(("beta_s_start", "n_parcels", "n_restarts"), zip(*counts, strict=True), strict=True)
        ),
    }
    return chosen, ranks[chosen][2], tables


def fit(problem: Problem) -> Estimate:
    options, directions = problem.options, concatenate(problem.runs)
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-9)
    n_labels = problem.n_parcels or min(options["initial_parcels"], problem.n_nodes)
    restart = _Restart(
        directions, problem.graph, n_labels, bool(problem.n_parcels), problem.n_sweeps
    )
    starts, n_chains = np.atleast_1d(options["beta_s"]).astype(float).tolist(), problem.n_chains

    def step(number: int, states: list[State]) -> list[State]:
        betas = [np.array([starts[number], options["beta_l"]], float)] * n_chains
        return states + map_chains(
            restart, betas, [problem.rng(number + 1, c) for c in range(n_chains)]
        )

    states = run_rounds(step, len(starts))
    groups = [states[first : first + n_chains] for first in range(0, len(states), n_chains)]
    chosen, typical, tables = _stability(groups, starts, problem.rng(0))
    samples = np.array(
        [
            renumber(reshaped(problem, state["labels"], options["connected"]))
            for state in groups[chosen]
        ]
    )
    beta_s, beta_l = groups[chosen][typical]["betas"].tolist()
    fitted = {"beta_s_start": starts[chosen], "beta_s": beta_s, "beta_l": beta_l}
    return Estimate(samples[typical], samples, traces_of(groups[chosen]), fitted, tables=tables)
