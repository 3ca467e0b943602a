"""One fit from random labels: α-expansions and updates of the parameters, in turn."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from bidsapp.arrays import N_PROBES, probe_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import count_parcels, indicator, renumber
from bidsapp.models.likelihoods.bessel import concentration, log_scale, log_sphere_mean
from bidsapp.models.reshape import split_to
from bidsapp.models.state import Chain
from bidsapp.models.vmf_mrf.expansion import energy, expand

# Where labels agree with all their neighbours the pseudo-likelihood has no maximum, so β is
# bounded.
_HIGHEST_BETA = 20.0
# Steps of k-means that make the parcels' means differ before the first cut.
_N_UNSMOOTHED_STEPS = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Restart(Chain):
    """`betas` is (β_s, β_l). Once it has run, its labels are its one sample."""

    betas: np.ndarray


def pseudo_likelihood_betas(
    costs: np.ndarray, graph: Graph, labels: np.ndarray, betas: np.ndarray
) -> np.ndarray:
    """Maximise Eq. 16 over (β_s, β_l) from the given values, on a sample of the nodes."""
    nodes = np.arange(len(labels))[probe_rows(len(labels), min(N_PROBES, 10**6 // len(costs)))]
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
class RestartRunner:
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
        membership, sizes = indicator(labels), np.bincount(labels)
        sums = (membership @ self.directions).astype(float)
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
        border = (membership @ self.graph.matrix() @ membership.T).toarray()[first, second]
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

    def __call__(self, restart: Restart, rng: np.random.Generator) -> Restart:
        labels, betas = self._random_start(rng), restart.betas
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
        return Restart(betas=betas, trace=np.array(trace), samples=labels[None])
