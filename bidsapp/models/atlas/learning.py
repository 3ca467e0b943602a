"""Learning from a participant's data how much they count, and how far they lie from an atlas.

Boundaries that are displaced at random make the atlas, blurred, the right prior for a node. The
blur is averaged over its posterior, and so is a share that is spread evenly over all candidates.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import softmax

from bidsapp.arrays import sample_rows
from bidsapp.models.atlas.posterior import MeanField, diffused
from bidsapp.models.atlas.prior import AtlasPrior
from bidsapp.models.noise.boundaries import marks_boundaries

# The weight is learned after as many steps of EM as a fit takes, since they overfit alike.
N_STEPS = 10
# Halves with fewer volumes than this say nothing of each other.
_FEWEST_VOLUMES = 4
# At this weight of the data, the prior decides alone.
_LOWEST_WEIGHT = 1e-4
# At this one, the data do.
_HIGHEST_WEIGHT = 4.0
# The search for the weight is on its logarithm, so it stops within about 5%.
_WEIGHT_TOLERANCE = 0.05
# Nodes that the learning looks at: most lie deep in a parcel and say little, so many are needed.
_N_NODES = 5000

# The blurs that are tried, as mean squared displacements in steps. After 0, each is twice the last.
_SPREADS = (0, 0.5, 1, 2, 4, 8, 16, 32)
# The shares of the prior that are tried for being spread evenly over a node's candidates. A fixed
# one of 0.01 makes the confidence too high in real data.
_UNIFORM_SHARES = (0.001, 0.01, 0.1)
# The spread that is expected before the data. Probabilities hold most of the displacement already.
_USUAL_SPREAD_FOR_PROBABILITIES = 0.5
# Plain labels hold none of it.
_USUAL_SPREAD_FOR_LABELS = 8
# The SD of the prior around the usual spread, in doublings.
_SPREAD_SD = 1.5
# An atlas in which every node has a parcel of more than this probability is one of plain labels.
_CERTAIN = 0.999


def weight_if_noise(model: MeanField, labels: np.ndarray) -> float | None:
    """Return the lowest weight for data that show nothing but smooth noise, and else None.

    Parcels' means follow such noise too, in both halves alike, and would pass for signal. `labels`
    (n_nodes,) are the atlas's: data that mark its boundaries are more than noise.
    """
    assert model.noise
    if model.noise.shows_signal or marks_boundaries(model.data, model.graph, labels):
        return None
    return _LOWEST_WEIGHT


def _log_sum_exp(logs: np.ndarray) -> np.ndarray:
    """Reduce (n_candidates, n_nodes) to (n_nodes,). numpy is far slower along short rows."""
    highest = logs.max(axis=0)
    return highest + np.log(np.exp(logs - highest).sum(axis=0))


def predictive_weight(model: MeanField, first: np.ndarray, second: np.ndarray) -> float:
    """Find the weight under which two halves of the data best predict each other.

    `first` and `second` are their log likelihoods, (n_nodes, n_candidates). The score is their
    pointwise mutual information, log p(both) - log p(first) - log p(second). It is highest at 0 for
    pure noise, however smooth, and at 1 for evidence that is as sure as it should be.
    """
    if model.data.shape[1] < 2 * _FEWEST_VOLUMES:
        return 1.0
    nodes = sample_rows(len(first), _N_NODES)
    log_prior = model.prior.log_probabilities[nodes].T.copy()
    first = first[nodes].T.copy()
    second = second[nodes].T.copy()
    both = first + second

    def loss(log_weight: float) -> float:
        weight = np.float32(np.exp(log_weight))
        log_p_first = _log_sum_exp(log_prior + weight * first)
        log_p_second = _log_sum_exp(log_prior + weight * second)
        log_p_both = _log_sum_exp(log_prior + weight * both)
        return float(np.mean(log_p_first + log_p_second - log_p_both, dtype=float))

    bounds = np.log([_LOWEST_WEIGHT, _HIGHEST_WEIGHT])
    options = {"xatol": _WEIGHT_TOLERANCE}
    best = minimize_scalar(loss, bounds=bounds, method="bounded", options=options)
    return float(np.exp(best.x))


class Blurs:
    """An atlas, given as (n_nodes, n_candidates), at each of `_SPREADS`.

    Attributes
    ----------
    candidates
        Names the candidates.
    blurred : list of (n_nodes, n_candidates) arrays
        One for each spread.
    log_hyperprior : (n_spreads, n_uniform_shares) array
        Up to a constant: normal in the doublings of the spread, and flat in the uniform share.
    """

    def __init__(self, model: MeanField, atlas: np.ndarray) -> None:
        self.candidates = model.prior
        self.blurred = [atlas]
        for further_spread in np.diff(_SPREADS):
            wider = diffused(model.graph, model.prior, self.blurred[-1], further_spread)
            self.blurred.append(wider / wider.sum(axis=1, keepdims=True))

        usual_spread = _USUAL_SPREAD_FOR_PROBABILITIES
        if atlas.max(axis=1).min() > _CERTAIN:
            usual_spread = _USUAL_SPREAD_FOR_LABELS
        doublings = np.arange(len(_SPREADS)) - _SPREADS.index(usual_spread)
        by_spread = -0.5 * (doublings / _SPREAD_SD) ** 2
        self.log_hyperprior = np.outer(by_spread, np.ones(len(_UNIFORM_SHARES)))

    def posterior(self, log_likelihoods: np.ndarray, inflation: float) -> np.ndarray:
        """Return the probability of each blur, (n_spreads, n_uniform_shares).

        `log_likelihoods` (n_nodes, n_candidates) are weighted already. Nodes share their noise, so
        `inflation` of them count as one.
        """
        n_nodes = len(log_likelihoods)
        nodes = sample_rows(n_nodes, _N_NODES)
        is_candidate = self.candidates.probabilities[nodes] > 0
        likelihoods = softmax(np.where(is_candidate, log_likelihoods[nodes], -np.inf), axis=1)
        # Each node's likelihoods sum to 1, so this is their mean.
        under_uniform = 1 / is_candidate.sum(axis=1)

        scores = self.log_hyperprior.copy()
        for row, blurred in enumerate(self.blurred):
            under_blurred = np.sum(blurred[nodes] * likelihoods, axis=1)
            for column, uniform_share in enumerate(_UNIFORM_SHARES):
                marginals = (1 - uniform_share) * under_blurred + uniform_share * under_uniform
                scores[row, column] += np.log(marginals).mean() * n_nodes / inflation
        return softmax(scores)

    def prior(self, posterior: np.ndarray) -> AtlasPrior:
        """Average the blurred atlases over `posterior` (n_spreads, n_uniform_shares)."""
        by_spread = posterior.sum(axis=1).astype(np.float32)
        mean = np.asarray(
            sum(weight * blurred for weight, blurred in zip(by_spread, self.blurred, strict=True))
        )
        uniform_share = float(posterior.sum(axis=0) @ _UNIFORM_SHARES)
        return self.candidates.softened(mean, uniform_share)


def learn_weight_and_prior(
    model: MeanField, atlas: np.ndarray, weight: float | None, fixed_prior: bool
) -> tuple[MeanField, list[np.ndarray], float]:
    """Fit both halves of the data by EM, and learn on the way what is not given.

    Parameters
    ----------
    model
        Has the data, their noise and the candidates.
    atlas : (n_nodes, n_candidates) array
        The atlas's probabilities, at which both halves start.
    weight
        The weight of the data, or None to learn it.
    fixed_prior
        Whether to keep the model's prior, and not learn a blur of `atlas`.

    Returns
    -------
    model
        With that weight and prior.
    shares : list of two (n_nodes, n_candidates) arrays
        Those of each half.
    displacement
        The root mean square distance of the boundaries from the atlas's, in steps.
    """
    assert model.noise
    inflation = model.noise.inflation
    blurs = Blurs(model, atlas)
    first_half, second_half = model.halves()
    shares = [atlas, atlas]
    blur_posterior = softmax(blurs.log_hyperprior)
    if not fixed_prior:
        model = replace(model, prior=blurs.prior(blur_posterior))
    for _ in range(N_STEPS):
        first = first_half.log_likelihoods(shares[0])
        second = second_half.log_likelihoods(shares[1])
        model = replace(model, weight=weight or predictive_weight(model, first, second))
        if not fixed_prior:
            blur_posterior = blurs.posterior(model.weight * (first + second), inflation)
            model = replace(model, prior=blurs.prior(blur_posterior))
        shares = [model.stepped(shares[0], first), model.stepped(shares[1], second)]
    mean_spread = blur_posterior.sum(axis=1) @ _SPREADS
    return model, shares, float(np.sqrt(mean_spread))
