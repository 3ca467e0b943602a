"""The highest robust t of many measures under each draw, from few matrix products.

Let y be resampled residuals, Q a basis of the model, and D the matrix for which a contrast's
variance is the residuals' quadratic form. That variance is then yᵀDy less a term that is bilinear
in Qᵀy and Qᵀ(2D - DQQᵀ)y. So no draw needs residuals of its own, and no flip changes yᵀDy.
That takes a product for each contrast and column. With many groups, residuals are cheaper.
"""

import numpy as np

from bidsapp.arrays import row_chunks
from bidsapp.inference.statistics.designs import Design

# Values in the products of one block of measures and draws: 8 MB, which stays in the cache.
_BLOCK_VALUES = 1 << 21
# Fewer rows than this, over the draws of a block, make the matrix products slow.
_FEWEST_ROWS = 256
_MOST_MEASURES = 1024
# Forming the residuals takes about as long as this many products, which six groups need.
_MOST_PRODUCTS = 100


class ByResiduals:
    """Each method takes (n_measures, n_people) residuals, and returns (n_draws, n_contrasts) t²."""

    n_measures_at_once = _MOST_MEASURES

    def __init__(self, design: Design) -> None:
        self._families = design.families
        self._basis = design.basis.astype(np.float32)
        self._estimating = (design.weights @ design.basis).astype(np.float32)
        self._squaring = self._families.squaring(design.robust_weights.astype(np.float32))

    def _highest(self, drawn: np.ndarray) -> np.ndarray:
        """Take one draw's (n_people, n_measures), and return its t² for each contrast."""
        fitted = self._basis.T @ drawn
        drawn -= self._basis @ fitted
        first, second = self._families.pairs
        products = drawn[first]
        products *= drawn[second]
        squares = np.square(self._estimating @ fitted)
        squares /= np.maximum(self._squaring @ products, 1e-30)
        return squares.max(axis=1)

    def under_flips(self, residuals: np.ndarray, signs: np.ndarray) -> np.ndarray:
        by_person = np.ascontiguousarray(residuals.T)
        return np.array([self._highest(by_person * row[:, None]) for row in signs])

    def under_shuffles(
        self, residuals: np.ndarray, orders: np.ndarray, spreads: np.ndarray
    ) -> np.ndarray:
        by_person = np.ascontiguousarray(residuals.T)
        places = np.argsort(orders, axis=1)
        return np.array([self._highest(by_person[row] * spreads[:, None]) for row in places])


class ByProducts:
    """The same, without forming residuals."""

    def __init__(self, design: Design) -> None:
        self._families = design.families
        self._robust = design.robust_weights.astype(np.float32)
        basis = design.basis.T
        self._rank, self._n_contrasts = len(basis), len(design.contrasts)
        partners = []
        for weights in design.robust_weights:
            with_d = weights * self._families.sums(basis * weights)[:, self._families.codes]
            partners.append(2 * with_d - with_d @ basis.T @ basis)
        self._estimating = (design.weights @ design.basis).astype(np.float32)
        self._rows = np.vstack([basis, *partners]).astype(np.float32)

    @property
    def n_measures_at_once(self) -> int:
        n_draws = -(-_FEWEST_ROWS // len(self._rows))
        most = _BLOCK_VALUES // max(len(self._rows) * n_draws, len(self._families.pairs[0]))
        return int(np.clip(most, 1, _MOST_MEASURES))

    def _blocks(self, n_draws: int, n_measures: int) -> list[slice]:
        n_values = max(
            len(self._rows) * n_measures, self._n_contrasts * len(self._families.pairs[0])
        )
        return list(row_chunks(n_draws, n_values, _BLOCK_VALUES))

    def _highest(self, products: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
        """Take (n_rows, n_draws, n_measures) products, and yᵀDy by contrast in the same layout."""
        fitted = products[: self._rank]
        partners = products[self._rank :].reshape(self._n_contrasts, *fitted.shape)
        estimates = np.tensordot(self._estimating, fitted, 1)
        variances = quadratic - np.einsum("jdm,cjdm->cdm", fitted, partners)
        # Rounding can leave a variance at or under 0.
        np.maximum(variances, 1e-6 * quadratic + 1e-30, out=variances)
        estimates *= estimates
        estimates /= variances
        return estimates.max(axis=2).T

    def under_flips(self, residuals: np.ndarray, signs: np.ndarray) -> np.ndarray:
        families = self._families
        quadratic = families.squaring(self._robust) @ families.products(residuals).T
        weighted = self._rows[:, :, None] * residuals.T
        return np.vstack(
            [
                self._highest(signs[draws] @ weighted, quadratic[:, None])
                for draws in self._blocks(len(signs), len(residuals))
            ]
        )

    def under_shuffles(
        self, residuals: np.ndarray, orders: np.ndarray, spreads: np.ndarray
    ) -> np.ndarray:
        """Shuffle residuals of equal variance, and give each the SD of its new place, in `spreads`.

        The design is shuffled instead of the residuals, which comes to the same.
        """
        pair_products = self._families.products(residuals).T
        spread_rows, spread_robust = self._rows * spreads, self._robust * spreads
        maxima = []
        for draws in self._blocks(len(orders), len(residuals)):
            rows = spread_rows.take(orders[draws], axis=1)
            squaring = self._families.squaring(spread_robust.take(orders[draws], axis=1))
            products = np.tensordot(rows, residuals.T, 1)
            maxima.append(self._highest(products, np.tensordot(squaring, pair_products, 1)))
        return np.vstack(maxima)


NullMaxima = ByResiduals | ByProducts


def null_maxima(design: Design) -> NullMaxima:
    """Return the faster of the two ways for this design."""
    n_products = design.basis.shape[1] * (1 + len(design.contrasts))
    return ByResiduals(design) if n_products > _MOST_PRODUCTS else ByProducts(design)
