"""Learning from a participant's data how much they count, and how far they lie from an atlas.

Boundaries that are displaced at random make the atlas, blurred, the right prior for a node. The
blur is averaged over its posterior, and so is a share that is spread evenly over all candidates.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import softmax

from bidsapp.arrays import sample_rows
from bidsapp.models.atlas.posterior import MeanField, diffused
from bidsapp.models.atlas.prior import AtlasPrior
from bidsapp.models.noise.boundaries import marks_boundaries

# The weight is learned after as many steps of EM as a fit takes, since they overfit alike.
N_STEPS = 10
# Halves shorter than this say nothing of each other.
_FEWEST_COLUMNS = 4
# At these weights the prior decides alone, and the data do.
_LOWEST_WEIGHT, _HIGHEST_WEIGHT = 1e-4, 4.0
# Nodes that the learning looks at: most lie deep in a parcel and say little, so many are needed.
_N_NODES = 5000
# Mean squared displacements, in steps, and shares of the prior that may lie anywhere.
_SPREADS, _ROOMS = (0, 0.5, 1, 2, 4, 8, 16, 32), (0.001, 0.01, 0.1)
# What is expected before the data: probabilities hold most of the displacement, and labels none.
_USUAL_FOR_PROBABILITIES, _USUAL_FOR_LABELS, _DOUBLINGS = 0.5, 8, 1.5


def given_weight(model: MeanField, labels: np.ndarray) -> float | None:
    """Return the lowest weight for data that show nothing but smooth noise, and else None.

    Parcels' means follow such noise too, in both halves alike, and would pass for signal.
    """
    assert model.noise
    if model.noise.shows_signal or marks_boundaries(model.data, model.graph, labels):
        return None
    return _LOWEST_WEIGHT


def _log_total(logs: np.ndarray) -> np.ndarray:
    """Take candidates × nodes: numpy is several times slower along short rows."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


def predictive_weight(model: MeanField, first: np.ndarray, second: np.ndarray) -> float:
    """Find the weight under which two halves' log likelihoods best predict each other.

    The score is their pointwise mutual information. It is highest at 0 for pure noise, however
    smooth, and at 1 for evidence that is as sure as it should be.
    """
    if model.data.shape[1] < 2 * _FEWEST_COLUMNS:
        return 1.0
    nodes = sample_rows(len(first), _N_NODES)
    logs, first, second = (one[nodes].T.copy() for one in (model.prior.logs, first, second))
    evidence = first, second, first + second

    def loss(log_weight: float) -> float:
        ours, theirs, both = (
            _log_total(logs + np.float32(np.exp(log_weight)) * e) for e in evidence
        )
        return float(np.mean(ours + theirs - both, dtype=float))

    bounds = np.log([_LOWEST_WEIGHT, _HIGHEST_WEIGHT])
    best = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 0.05})
    return float(np.exp(best.x))


class Blurs:
    """An atlas, given as nodes × candidates, at each of `_SPREADS`."""

    def __init__(self, model: MeanField, atlas: np.ndarray) -> None:
        self.candidates, self.blurred = model.prior, [atlas]
        for step in np.diff(_SPREADS):
            wider = diffused(model.graph, model.prior, self.blurred[-1], step)
            self.blurred.append(wider / wider.sum(axis=1, keepdims=True))
        usual = _USUAL_FOR_LABELS if atlas.max(axis=1).min() > 0.999 else _USUAL_FOR_PROBABILITIES
        doublings = np.arange(len(_SPREADS)) - _SPREADS.index(usual)
        self.log_hyperprior = np.outer(-0.5 * (doublings / _DOUBLINGS) ** 2, np.ones(len(_ROOMS)))

    def posterior(self, evidence: np.ndarray, inflation: float) -> np.ndarray:
        """Return spreads × rooms, from weighted log likelihoods of nodes with shared noise."""
        nodes, scores = sample_rows(len(evidence), _N_NODES), self.log_hyperprior.copy()
        offered = self.candidates.probabilities[nodes] > 0
        likelihoods = softmax(np.where(offered, evidence[nodes], -np.inf), axis=1)
        anywhere = 1 / offered.sum(axis=1)
        near = [np.sum(one[nodes] * likelihoods, axis=1) for one in self.blurred]
        for (row, fit), (column, room) in product(enumerate(near), enumerate(_ROOMS)):
            mean = np.log((1 - room) * fit + room * anywhere).mean()
            scores[row, column] += mean * len(evidence) / inflation
        return softmax(scores)

    def prior(self, posterior: np.ndarray) -> AtlasPrior:
        by_spread = zip(posterior.sum(axis=1).astype(np.float32), self.blurred, strict=True)
        mean = np.asarray(sum(share * one for share, one in by_spread))
        return self.candidates.softened(mean, float(posterior.sum(axis=0) @ _ROOMS))


def learned(
    model: MeanField, atlas: np.ndarray, weight: float | None, fixed_prior: bool
) -> tuple[MeanField, list[np.ndarray], float]:
    """Fit both halves from `atlas` (nodes × candidates), and learn what is not given on the way.

    Returns the model with that weight and prior, each half's shares, and the root mean square
    displacement in steps.
    """
    assert model.noise
    inflation = model.noise.inflation
    blurs, halves, shares = Blurs(model, atlas), model.halves(), [atlas, atlas]
    posterior = softmax(blurs.log_hyperprior)
    model = model if fixed_prior else replace(model, prior=blurs.prior(posterior))
    for _ in range(N_STEPS):
        first, second = map(MeanField.log_likelihoods, halves, shares)
        model = replace(model, weight=weight or predictive_weight(model, first, second))
        if not fixed_prior:
            posterior = blurs.posterior(model.weight * (first + second), inflation)
            model = replace(model, prior=blurs.prior(posterior))
        shares = list(map(model.stepped, shares, (first, second)))
    return model, shares, float(np.sqrt(posterior.sum(axis=1) @ _SPREADS))
