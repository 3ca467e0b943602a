"""The highest robust t of many measures under each draw, from few matrix products.

Let y be resampled residuals, Q a basis of the model, and D the matrix for which a contrast's
variance is the residuals' quadratic form. That variance is then yᵀDy less a term that is bilinear
in Qᵀy and Qᵀ(2D - DQQᵀ)y. So no draw needs residuals of its own, and no flip changes yᵀDy.
That takes a product for each contrast and column. With many groups, residuals are cheaper.
"""

import math

import numpy as np

from bidsapp.arrays import row_chunks
from bidsapp.inference.statistics.designs import Design

# Values in the products of one block of measures and draws: 8 MB, which stays in the cache.
_BLOCK_VALUES = 1 << 21
# Fewer rows than this, over the draws of a block, make the matrix products slow.
_FEWEST_ROWS = 256
# The most measures in a block, which bounds the memory of each thread.
_MOST_MEASURES = 1024
# Forming the residuals takes about as long as this many products, which six groups need.
_MOST_PRODUCTS = 100
# Keeps a variance, which is a divisor, above 0 in float32.
_LEAST_VARIANCE = 1e-30
# A variance is a difference from yᵀDy. Under this share of that, it is the rounding of float32.
_LEAST_VARIANCE_SHARE = 1e-6


class ByResiduals:
    """Finds each draw's highest t² by fitting the `design` to it, and forming its residuals.

    Attributes
    ----------
    n_measures_at_once
        The most measures to pass in one call.
    """

    n_measures_at_once = _MOST_MEASURES

    def __init__(self, design: Design) -> None:
        self._families = design.families
        self._basis = design.basis.astype(np.float32)
        self._contrasts = _contrasts_on_basis(design)
        self._pair_weights = self._families.pair_weights(design.robust_weights.astype(np.float32))

    def _highest(self, resampled: np.ndarray) -> np.ndarray:
        """Return (n_contrasts,) t² of one draw's (n_people, n_measures), which is overwritten."""
        coefficients = self._basis.T @ resampled
        residuals = resampled
        residuals -= self._basis @ coefficients
        first, second = self._families.pairs
        pair_products = residuals[first]
        pair_products *= residuals[second]
        t_squared = np.square(self._contrasts @ coefficients)
        variances = np.maximum(self._pair_weights @ pair_products, _LEAST_VARIANCE)
        t_squared /= variances
        return t_squared.max(axis=1)

    def under_flips(self, residuals: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Flip the signs of residuals.

        Parameters
        ----------
        residuals : (n_measures, n_people) array of float32
            Those of the null model.
        signs : (n_draws, n_people) array of ±1
            Relatives share a sign.

        Returns
        -------
        (n_draws, n_contrasts) array
            The highest t² of any measure.
        """
        by_person = np.ascontiguousarray(residuals.T)
        return np.array([self._highest(by_person * flip[:, None]) for flip in signs])

    def under_shuffles(
        self, residuals: np.ndarray, orders: np.ndarray, spreads: np.ndarray
    ) -> np.ndarray:
        """Shuffle residuals between people, and give each the SD of its new place.

        Parameters
        ----------
        residuals : (n_measures, n_people) array of float32
            Those of the null model, scaled to the same variance in everyone.
        orders : (n_draws, n_people) array of int
            The place that each person's residuals move to.
        spreads : (n_people,) array
            Each person's SD.

        Returns
        -------
        (n_draws, n_contrasts) array
            The highest t² of any measure.
        """
        by_person = np.ascontiguousarray(residuals.T)
        maxima = []
        for sources in np.argsort(orders, axis=1):
            maxima.append(self._highest(by_person[sources] * spreads[:, None]))
        return np.array(maxima)


class ByProducts:
    """Does what `ByResiduals` does, without forming residuals: see the module's docstring."""

    def __init__(self, design: Design) -> None:
        families = design.families
        basis = design.basis.T
        self._families = families
        self._robust_weights = design.robust_weights.astype(np.float32)
        self._rank = len(basis)
        self._n_contrasts = len(design.contrasts)
        self._contrasts = _contrasts_on_basis(design)
        # The (n_rows, n_people) that multiply y: Qᵀ, and then Qᵀ(2D - DQQᵀ) for each contrast.
        rows = [basis]
        for weights in design.robust_weights:
            basis_times_d = weights * families.sums(basis * weights)[:, families.codes]
            rows.append(2 * basis_times_d - basis_times_d @ basis.T @ basis)
        self._rows = np.vstack(rows).astype(np.float32)

    @property
    def _n_pairs(self) -> int:
        return len(self._families.pairs[0])

    @property
    def n_measures_at_once(self) -> int:
        """Return the most measures to pass in one call, which leaves room for enough draws."""
        n_rows = len(self._rows)
        fewest_draws = math.ceil(_FEWEST_ROWS / n_rows)
        values_per_measure = max(n_rows * fewest_draws, self._n_pairs)
        return int(np.clip(_BLOCK_VALUES // values_per_measure, 1, _MOST_MEASURES))

    def _blocks_of_draws(self, n_draws: int, n_measures: int) -> list[slice]:
        values_per_draw = max(len(self._rows) * n_measures, self._n_contrasts * self._n_pairs)
        return list(row_chunks(n_draws, values_per_draw, _BLOCK_VALUES))

    def _highest(self, products: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
        """Return (n_draws, n_contrasts): the highest t² of any measure.

        Parameters
        ----------
        products : (n_rows, n_draws, n_measures) array
            `_rows` times y.
        quadratic : (n_contrasts, n_draws or 1, n_measures) array
            yᵀDy.
        """
        coefficients = products[: self._rank]
        corrections = products[self._rank :].reshape(self._n_contrasts, *coefficients.shape)
        estimates = np.tensordot(self._contrasts, coefficients, 1)
        variances = quadratic - np.einsum("jdm,cjdm->cdm", coefficients, corrections)
        # Rounding can leave a variance at or under 0.
        np.maximum(variances, _LEAST_VARIANCE_SHARE * quadratic + _LEAST_VARIANCE, out=variances)
        t_squared = np.square(estimates, out=estimates)
        t_squared /= variances
        return t_squared.max(axis=2).T

    def under_flips(self, residuals: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Take and return what `ByResiduals.under_flips` does."""
        families = self._families
        quadratic = families.pair_weights(self._robust_weights) @ families.products(residuals).T
        terms = self._rows[:, :, None] * residuals.T  # (n_rows, n_people, n_measures)
        maxima = []
        for draws in self._blocks_of_draws(len(signs), len(residuals)):
            maxima.append(self._highest(signs[draws] @ terms, quadratic[:, None]))
        return np.vstack(maxima)

    def under_shuffles(
        self, residuals: np.ndarray, orders: np.ndarray, spreads: np.ndarray
    ) -> np.ndarray:
        """Take and return what `ByResiduals.under_shuffles` does.

        The design is shuffled instead of the residuals, which comes to the same.
        """
        pair_products = self._families.products(residuals).T
        scaled_rows = self._rows * spreads
        scaled_weights = self._robust_weights * spreads
        maxima = []
        for draws in self._blocks_of_draws(len(orders), len(residuals)):
            rows = scaled_rows.take(orders[draws], axis=1)
            pair_weights = self._families.pair_weights(scaled_weights.take(orders[draws], axis=1))
            products = np.tensordot(rows, residuals.T, 1)
            quadratic = np.tensordot(pair_weights, pair_products, 1)
            maxima.append(self._highest(products, quadratic))
        return np.vstack(maxima)


NullMaxima = ByResiduals | ByProducts


def _contrasts_on_basis(design: Design) -> np.ndarray:
    """Return (n_contrasts, rank) of float32, which turns Qᵀy into the contrasts' estimates."""
    return (design.weights @ design.basis).astype(np.float32)


def null_maxima(design: Design) -> NullMaxima:
    """Return the faster of the two ways for this `design`."""
    rank = design.basis.shape[1]
    n_products = rank * (1 + len(design.contrasts))
    if n_products > _MOST_PRODUCTS:
        return ByResiduals(design)
    return ByProducts(design)
