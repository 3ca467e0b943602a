"""A linear model over participants, and its least-squares fit with robust standard errors.

Groups differ in size and in variance, and relatives are alike. So the standard errors are the
bias-reduced sandwich ones: HC2, which for two groups is Welch's, and with families CR2.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

# Under this share of their variance left in the residuals, someone is fitted exactly.
_EXACT = 1e-8
# Singular values under this share of the largest are rounding, and add nothing to a rank.
_RANK_TOLERANCE = 1e-10
# Contrasts or weights that differ by less than this differ only by rounding.
_TOLERANCE = 1e-6
# No variance is estimated from fewer people, or from fewer families.
FEWEST_PEOPLE = 3
# Nor from fewer residual degrees of freedom.
_FEWEST_RESIDUAL_DOF = 2


class Families:
    """Who is related to whom. Someone without relatives is a family of one.

    Parameters
    ----------
    labels : (n_people,) array
        Relatives share a label.

    Attributes
    ----------
    codes : (n_people,) array
        Each person's family, from 0.
    by_size : list of (n_families, size) arrays
        The members of all families of one size, from the smallest size to the largest.
    pairs : two (n_pairs,) arrays
        Each person with themselves, and each two relatives once.
    """

    def __init__(self, labels: np.ndarray) -> None:
        _, self.codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        people_by_family = np.argsort(self.codes, kind="stable")
        starts = np.cumsum(sizes) - sizes
        self.by_size: list[np.ndarray] = []
        firsts = []
        seconds = []
        for size in np.unique(sizes):
            positions = starts[sizes == size, None] + np.arange(size)
            members = people_by_family[positions]
            self.by_size.append(members)
            first, second = np.triu_indices(members.shape[1])
            firsts.append(members[:, first].ravel())
            seconds.append(members[:, second].ravel())
        self.pairs = (np.concatenate(firsts), np.concatenate(seconds))

    def __len__(self) -> int:
        """Count the families."""
        return int(self.codes.max(initial=-1)) + 1

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up (..., n_people) by family, to (..., n_families)."""
        are_all_unrelated = len(self) == len(self.codes)
        if are_all_unrelated:
            return values.take(self.by_size[0][:, 0], axis=-1)
        sums = np.zeros((*values.shape[:-1], len(self)))
        for members in self.by_size:
            codes = self.codes[members[:, 0]]
            sums[..., codes] = values[..., members].sum(axis=-1)
        return sums

    def products(self, values: np.ndarray) -> np.ndarray:
        """Multiply the two values of each of `pairs`: (..., n_people) gives (..., n_pairs)."""
        first, second = self.pairs
        return values.take(first, axis=-1) * values.take(second, axis=-1)

    def pair_weights(self, weights: np.ndarray) -> np.ndarray:
        """Turn (..., n_people) weights w into (..., n_pairs) weights on the `products` of values y.

        The weighted sum of the products is then the sum over families of (Σᵢ wᵢ yᵢ)². In that
        square, each person's term occurs once, and that of two relatives twice.
        """
        first, second = self.pairs
        n_occurrences = np.where(first == second, 1, 2).astype(weights.dtype)
        return self.products(weights) * n_occurrences

    def adjust_for_leverage(
        self, values: np.ndarray, basis: np.ndarray, power: float
    ) -> np.ndarray:
        """Multiply each family's values by a power of its block of I - H, with H the hat matrix.

        Parameters
        ----------
        values : (n_rows, n_people) array
            Residuals, or weights on them.
        basis : (n_people, rank) array
            Orthonormal columns that span the model, so that H is `basis @ basis.T`.
        power : float
            -0.5 gives residuals back the variance that the fit took from them.

        Returns
        -------
        (n_rows, n_people) array
            For any `power`, directions in which a family is fitted exactly have become 0.
        """
        adjusted = np.empty(values.shape)
        for members in self.by_size:
            size = members.shape[1]
            family_basis = basis[members]
            hat_blocks = family_basis @ family_basis.swapaxes(1, 2)  # (n_families, size, size)
            eigenvalues, vectors = np.linalg.eigh(np.eye(size) - hat_blocks)
            gains = np.maximum(eigenvalues, _EXACT) ** power
            gains = np.where(eigenvalues > _EXACT, gains, 0)
            blocks = (vectors * gains[:, None]) @ vectors.swapaxes(1, 2)
            adjusted[:, members] = np.einsum("rfi,fij->rfj", values[:, members], blocks)
        return adjusted


@dataclass(frozen=True)
class Design:
    """What is fitted to every measure.

    Attributes
    ----------
    matrix : (n_people, n_columns) array
        The regressors, which need not be independent.
    contrasts : (n_contrasts, n_columns) array
        The weights of each tested difference.
    family_labels : (n_people,) array or None
        Relatives share a label. With None, everyone is unrelated.
    """

    matrix: np.ndarray
    contrasts: np.ndarray
    family_labels: np.ndarray | None = None

    def of(self, people: np.ndarray) -> "Design":
        """Keep those who are flagged in (n_people,) `people`."""
        if people.all():
            return self
        if self.family_labels is None:
            return Design(self.matrix[people], self.contrasts)
        return Design(self.matrix[people], self.contrasts, self.family_labels[people])

    @cached_property
    def families(self) -> Families:
        """Return who is related to whom. Without labels, each person is a family."""
        if self.family_labels is None:
            return Families(np.arange(len(self.matrix)))
        return Families(self.family_labels)

    @cached_property
    def basis(self) -> np.ndarray:
        """Return (n_people, rank) orthonormal columns that span the model."""
        return linalg.orth(self.matrix, _RANK_TOLERANCE)

    @cached_property
    def null_basis(self) -> np.ndarray:
        """Return (n_people, null_rank): the same for the model in which every contrast is 0."""
        null_matrix = self.matrix @ linalg.null_space(self.contrasts)
        return linalg.orth(null_matrix, _RANK_TOLERANCE)

    @cached_property
    def weights(self) -> np.ndarray:
        """Return (n_contrasts, n_people): what each person's value counts in each estimate."""
        return self.contrasts @ np.linalg.pinv(self.matrix, _RANK_TOLERANCE)

    @cached_property
    def tested_basis(self) -> np.ndarray:
        """Return (n_people, n_tested) orthonormal columns for what the null model lacks."""
        return linalg.orth(self.weights.T, _RANK_TOLERANCE)

    @cached_property
    def robust_weights(self) -> np.ndarray:
        """Return (n_contrasts, n_people) weights on the residuals.

        The sum over families of their weighted residuals, squared, is an estimate's variance.
        """
        return self.families.adjust_for_leverage(self.weights, self.basis, power=-0.5)

    def spread(self) -> np.ndarray:
        """Return (n_contrasts,): each estimate's variance, for independent values of variance 1."""
        return np.sum(self.weights**2, axis=1)

    @property
    def is_estimable(self) -> bool:
        """Tell whether every contrast is a combination of the rows of the matrix."""
        return np.allclose(self.weights @ self.matrix, self.contrasts, atol=_TOLERANCE)

    @cached_property
    def is_testable(self) -> bool:
        """Tell whether the contrasts can be estimated, and nobody who counts is fitted exactly."""
        n_people = len(self.matrix)
        if n_people < FEWEST_PEOPLE or len(self.families) < FEWEST_PEOPLE:
            return False
        if not self.is_estimable:
            return False
        if n_people - self.basis.shape[1] < _FEWEST_RESIDUAL_DOF:
            return False
        # The power 0 changes nothing, but for the weights of those who are fitted exactly.
        remaining = self.families.adjust_for_leverage(self.weights, self.basis, power=0)
        return np.allclose(remaining, self.weights, atol=_TOLERANCE * np.abs(self.weights).max())

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Return what the model leaves of (n_measures, n_people), which must have no NaN."""
        return values - values @ self.basis @ self.basis.T

    def null_residuals(self, values: np.ndarray) -> np.ndarray:
        """Return what the null model leaves of (n_measures, n_people), which must have no NaN."""
        return values - values @ self.null_basis @ self.null_basis.T

    def dof(self, variances: np.ndarray) -> np.ndarray:
        """Return (n_contrasts,) degrees of freedom, for people of these (n_people,) `variances`.

        By Satterthwaite's rule they are tr(K)² / tr(K²), where K is the covariance of the families'
        weighted residuals. K is not formed: it is D - (FᵀG + GᵀF), where D is diagonal, and F and
        G are (rank, n_families).
        """
        basis = self.basis.T
        families = self.families
        fit_covariance = (basis * variances) @ basis.T  # (rank, rank)
        dofs = []
        for weights in self.robust_weights:
            d = families.sums(weights**2 * variances)
            f = families.sums(basis * weights)
            g = families.sums(basis * weights * variances) - fit_covariance @ f / 2
            low_rank_diagonal = -2 * np.sum(f * g, axis=0)
            trace = np.sum(d + low_rank_diagonal)
            # tr(K²) = tr(D²) - 4 tr(D FᵀG) + 2 tr((GFᵀ)²) + 2 tr(FFᵀ GGᵀ)
            cross = g @ f.T
            trace_of_square = np.sum(d * (d + 2 * low_rank_diagonal))
            trace_of_square += 2 * np.sum(cross * cross.T)
            trace_of_square += 2 * np.sum((f @ f.T @ g) * g)
            dofs.append(trace**2 / trace_of_square)
        return np.array(dofs)
