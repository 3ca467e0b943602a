"""Comparing participants on many measures at once, with the family-wise error held by max-T.

Effects are those of least squares. Groups may differ in size and in variance, so the tests use the
HC2 standard error, which for two groups is Welch's. The null distribution comes from flipping the
signs of each participant's residuals under the null model. Unlike shuffling participants, as
nilearn's `permuted_ols` does, that leaves everyone their own variance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from bidsapp.arrays import probe_rows, row_chunks
from bidsapp.glm.thresholds import t_to_z
from bidsapp.runtime import map_threads

N_FLIPS = 5000
# Each set of participants who have a measure needs its own fit; rarer sets go untested.
_MOST_PATTERNS = 100
# Measures and flips that are worked on at once, so that their products stay in the cache.
_N_MEASURES, _N_AT_ONCE = 1024, 125


class Design(NamedTuple):
    """`matrix` is participants × columns, and `contrasts` one or more rows of weights on those."""

    matrix: np.ndarray
    contrasts: np.ndarray

    def of(self, rows: np.ndarray) -> "Design":
        return Design(self.matrix[rows], self.contrasts)

    @property
    def weights(self) -> np.ndarray:
        """Return contrasts × participants: what each one's value counts in each estimate."""
        return self.contrasts @ np.linalg.pinv(self.matrix, 1e-10)

    def spread(self) -> np.ndarray:
        """Return the variance of each contrast's estimate, for values of variance 1."""
        return np.sum(self.weights**2, axis=1)

    @property
    def is_estimable(self) -> bool:
        return np.allclose(self.weights @ self.matrix, self.contrasts, atol=1e-6)

    @property
    def is_testable(self) -> bool:
        """Tell whether the contrasts can be estimated, and nobody who counts is fitted exactly."""
        if len(self.matrix) < 3 or len(self.matrix) < np.linalg.matrix_rank(self.matrix) + 2:
            return False
        exact, weights = np.sum(linalg.orth(self.matrix) ** 2, axis=1) > 1 - 1e-8, self.weights
        return self.is_estimable and np.allclose(weights[:, exact] / weights.max(), 0, atol=1e-6)


@dataclass(frozen=True)
class Tested:
    """One value for each measure, or NaN where it could not be tested.

    Attributes
    ----------
    contrast
        The row of the design's contrasts with the strongest evidence, which the others describe.
    effect, t
        Its estimate, and its t value under equal variances.
    robust_t, dof, z
        Its t value under unequal variances, with the degrees of freedom, and as a z score.
    p
        Two-sided, from `z`, and multiplied by the number of contrasts.
    maxima : (n_flips,) array
        The highest |z| of any measure and contrast, under each flip.
    """

    contrast: np.ndarray
    effect: np.ndarray
    t: np.ndarray
    robust_t: np.ndarray
    dof: np.ndarray
    z: np.ndarray
    p: np.ndarray
    maxima: np.ndarray

    @property
    def p_fwe(self) -> np.ndarray:
        # Rounding must not lift a measure over the flip that changes nothing.
        n_below = np.searchsorted(np.sort(self.maxima), np.abs(self.z) * (1 - 1e-4))
        p = (len(self.maxima) - n_below + 1) / (len(self.maxima) + 1)
        return np.maximum(p, self.p)

    @property
    def p_fdr(self) -> np.ndarray:
        adjusted, tested = np.full(len(self.p), np.nan), np.isfinite(self.p)
        adjusted[tested] = stats.false_discovery_control(self.p[tested])
        return adjusted

    def columns(self) -> dict[str, np.ndarray]:
        names = "effect", "t", "p", "p_fwe", "p_fdr", "robust_t", "dof"
        return {name: getattr(self, name) for name in names}

    def threshold(self, alpha: float) -> float:
        """Return the |z| over which `p_fwe` is at most `alpha`."""
        cut = np.sort(self.maxima)[-max(int(alpha * (len(self.maxima) + 1)), 1)] * (1 + 1e-4)
        return float(cut)


class _Fit:
    """A design without gaps. `weights` and `squares` are contrasts × participants."""

    def __init__(self, design: Design) -> None:
        self.basis = linalg.orth(design.matrix)
        self.spare = np.maximum(1 - np.sum(self.basis**2, axis=1), 1e-8)
        self.weights = design.weights
        self.squares = self.weights**2 / self.spare
        self.null = linalg.orth(design.matrix @ linalg.null_space(design.contrasts))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return values - values @ self.basis @ self.basis.T

    def dof(self, values: np.ndarray) -> np.ndarray:
        """Apply Satterthwaite's rule, with each participant's variance taken over the measures."""
        squares = self.residuals(values[probe_rows(len(values))].astype(float)) ** 2 / self.spare
        # A few measures say little of one person's variance, so it starts out as everyone's.
        shares = squares / np.maximum(squares.mean(axis=1, keepdims=True), 1e-300)
        maker = self.residuals(np.diag(np.sqrt(shares.sum(axis=0) + 10)))
        forms = [(maker * row) @ maker.T for row in self.squares]
        return np.array([np.trace(form) ** 2 / np.sum(form**2) for form in forms])

    def statistics(self, values: np.ndarray) -> np.ndarray:
        """Return (effect, t, robust t) × measures × contrasts."""
        values = values.astype(float)
        effect, squares = values @ self.weights.T, self.residuals(values) ** 2
        variance = squares.sum(axis=1, keepdims=True) / self.spare.sum()
        errors = variance * np.sum(self.weights**2, axis=1), squares @ self.squares.T
        return np.array([effect, *(effect / np.sqrt(np.maximum(e, 1e-300)) for e in errors)])

    def flipped_maxima(self, values: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Return flips × contrasts: the highest squared robust t, from few matrix products.

        For flipped residuals y, a basis Q and squares D, the variance is yᵀDy less a term that is
        bilinear in Qᵀy and Qᵀ(2D - DQQᵀ)y. No flip changes yᵀDy.
        """
        residuals = values - values @ self.null @ self.null.T
        residuals /= np.sqrt(np.maximum(1 - np.sum(self.null**2, axis=1), 1e-8))
        residuals = (residuals / np.abs(residuals).max(axis=1, keepdims=True)).astype(np.float32)
        basis, size = self.basis.T, self.basis.shape[1]
        partners = [2 * basis * d - (basis * d) @ basis.T @ basis for d in self.squares]
        rows = np.vstack([basis, *partners, self.weights]).astype(np.float32)
        totals = self.squares.astype(np.float32) @ residuals.T**2
        maxima = []
        for some in np.array_split(signs, -(-len(signs) // _N_AT_ONCE)):
            products = (rows[:, None] * some).reshape(-1, rows.shape[1]) @ residuals.T
            products = products.reshape(len(rows), len(some), -1)
            paired = products[size : -len(totals)].reshape(len(totals), size, len(some), -1)
            variance = totals[:, None] - np.einsum("jfm,cjfm->cfm", products[:size], paired)
            variance = np.maximum(variance, 1e-6 * totals[:, None] + 1e-30)
            maxima.append(np.max(products[-len(totals) :] ** 2 / variance, axis=2).T)
        return np.vstack(maxima)


def _patterns(values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Group the measures that vary by who has them: (flags by participant, the measures)."""
    present = np.isfinite(values)
    low = np.min(values, axis=1, where=present, initial=np.inf)
    high = np.max(values, axis=1, where=present, initial=-np.inf)
    varying = np.flatnonzero(high > low)
    keys = np.packbits(present[varying], axis=1)
    keys = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}").ravel()
    _, first, kind, counts = np.unique(keys, True, True, True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]
    return [(present[varying[first[k]]], varying[kind == k]) for k in commonest]


def compare(values: np.ndarray, design: Design, n_flips: int = N_FLIPS, seed: int = 0) -> Tested:
    """Test measures × participants, in which NaN marks what a participant lacks."""
    rng = np.random.default_rng(seed)
    signs = rng.choice(np.array([-1, 1], np.float32), (n_flips, values.shape[1]))
    columns, maxima = np.full((6, len(values)), np.nan), np.zeros(n_flips)
    for present, measures in _patterns(values):
        if not design.of(present).is_testable:
            continue
        fit, chosen = _Fit(design.of(present)), values[np.ix_(measures, present)]
        chunks = [chosen[rows] for rows in row_chunks(len(chosen), 1, _N_MEASURES)]
        dof, found = fit.dof(chosen), np.concatenate(list(map(fit.statistics, chunks)), axis=1)
        z = t_to_z(found[2], dof)
        best = np.arange(len(z)), np.abs(z).argmax(axis=1)
        columns[:, measures] = best[1], *found[:, *best], dof[best[1]], z[best]
        squares = map_threads(fit.flipped_maxima, chunks, [signs[:, present]] * len(chunks))
        maxima = np.maximum(maxima, t_to_z(np.sqrt(np.max(squares, axis=0)), dof).max(axis=1))
    p = np.minimum(2 * len(design.contrasts) * special.ndtr(-np.abs(columns[5])), 1)
    return Tested(columns[0], columns[1], columns[2], columns[3], columns[4], columns[5], p, maxima)
