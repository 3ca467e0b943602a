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


class Families:
    """Who is related to whom. Someone without relatives is a family of one.

    Attributes
    ----------
    codes : (n_people,) array
        Each one's family, from 0.
    by_size : list of (n_families, size) arrays
        The members of all families of one size.
    pairs : two (n_pairs,) arrays
        Each one with themselves, and each two relatives once.
    """

    def __init__(self, labels: np.ndarray) -> None:
        _, self.codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        in_order = np.argsort(self.codes, kind="stable")
        starts = np.cumsum(sizes) - sizes
        self.by_size = [
            in_order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)
        ]
        firsts, seconds = [], []
        for members in self.by_size:
            first, second = np.triu_indices(members.shape[1])
            firsts.append(members[:, first].ravel())
            seconds.append(members[:, second].ravel())
        self.pairs = np.concatenate(firsts), np.concatenate(seconds)

    def __len__(self) -> int:
        return int(self.codes.max(initial=-1)) + 1

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up the last axis, which has a value for each person, by family."""
        if len(self) == len(self.codes):
            return values.take(self.by_size[0][:, 0], axis=-1)
        sums = np.zeros((*values.shape[:-1], len(self)))
        for members in self.by_size:
            sums[..., self.codes[members[:, 0]]] = values[..., members].sum(axis=-1)
        return sums

    def products(self, values: np.ndarray) -> np.ndarray:
        """Multiply the two values of each of `pairs`, along the last axis."""
        return values.take(self.pairs[0], axis=-1) * values.take(self.pairs[1], axis=-1)

    def squaring(self, weights: np.ndarray) -> np.ndarray:
        """Return what turns values' `products` into the sum of their squared weighted `sums`."""
        return self.products(weights) * np.where(np.equal(*self.pairs), 1, 2).astype(weights.dtype)

    def powered(self, values: np.ndarray, basis: np.ndarray, power: float) -> np.ndarray:
        """Multiply each family's values by a power of its block of I less the hat matrix.

        `values` is (n_rows, n_people), and `basis` an orthonormal one of the model. Directions in
        which a family is fitted exactly become 0.
        """
        result = np.empty(values.shape)
        for members in self.by_size:
            own = basis[members]
            spare, vectors = np.linalg.eigh(np.eye(members.shape[1]) - own @ own.swapaxes(1, 2))
            gains = np.where(spare > _EXACT, np.maximum(spare, _EXACT) ** power, 0)
            blocks = (vectors * gains[:, None]) @ vectors.swapaxes(1, 2)
            result[:, members] = np.einsum("rfi,fij->rfj", values[:, members], blocks)
        return result


@dataclass(frozen=True)
class Design:
    """What is fitted to every measure.

    Attributes
    ----------
    matrix : (n_people, n_columns) array
    contrasts : (n_contrasts, n_columns) array
        The weights of each tested difference.
    family_labels : (n_people,) array or None
        Relatives share a label.
    """

    matrix: np.ndarray
    contrasts: np.ndarray
    family_labels: np.ndarray | None = None

    def of(self, people: np.ndarray) -> "Design":
        """Keep the flagged people."""
        if people.all():
            return self
        labels = None if self.family_labels is None else self.family_labels[people]
        return Design(self.matrix[people], self.contrasts, labels)

    @cached_property
    def families(self) -> Families:
        labels = self.family_labels
        return Families(np.arange(len(self.matrix)) if labels is None else labels)

    @cached_property
    def basis(self) -> np.ndarray:
        """Return (n_people, rank) orthonormal columns that span the model."""
        return linalg.orth(self.matrix, 1e-10)

    @cached_property
    def null_basis(self) -> np.ndarray:
        """Return the same for the model in which every contrast is 0."""
        return linalg.orth(self.matrix @ linalg.null_space(self.contrasts), 1e-10)

    @cached_property
    def weights(self) -> np.ndarray:
        """Return (n_contrasts, n_people): what each one's value counts in each estimate."""
        return self.contrasts @ np.linalg.pinv(self.matrix, 1e-10)

    @cached_property
    def tested_basis(self) -> np.ndarray:
        """Return orthonormal columns for what the model has beyond the null model."""
        return linalg.orth(self.weights.T, 1e-10)

    @cached_property
    def robust_weights(self) -> np.ndarray:
        """Return (n_contrasts, n_people) weights on the residuals.

        The sum over families of their weighted residuals, squared, is an estimate's variance.
        """
        return self.families.powered(self.weights, self.basis, -0.5)

    def spread(self) -> np.ndarray:
        """Return the variance of each contrast's estimate, for independent values of variance 1."""
        return np.sum(self.weights**2, axis=1)

    @property
    def is_estimable(self) -> bool:
        return np.allclose(self.weights @ self.matrix, self.contrasts, atol=1e-6)

    @cached_property
    def is_testable(self) -> bool:
        """Tell whether the contrasts can be estimated, and nobody who counts is fitted exactly."""
        if len(self.matrix) < 3 or len(self.families) < 3 or not self.is_estimable:
            return False
        if len(self.matrix) < self.basis.shape[1] + 2:
            return False
        kept = self.families.powered(self.weights, self.basis, 0)
        return np.allclose(kept, self.weights, atol=1e-6 * np.abs(self.weights).max())

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Take (n_measures, n_people)."""
        return values - values @ self.basis @ self.basis.T

    def null_residuals(self, values: np.ndarray) -> np.ndarray:
        return values - values @ self.null_basis @ self.null_basis.T

    def dof(self, variances: np.ndarray) -> np.ndarray:
        """Return each contrast's degrees of freedom, for people of these `variances`.

        By Satterthwaite's rule they are tr(K)² / tr(K²), where K is the covariance of the families'
        weighted residuals. K is diagonal but for a term of low rank, and is not formed.
        """
        basis, families = self.basis.T, self.families
        within_model = (basis * variances) @ basis.T
        dofs = []
        for weights in self.robust_weights:
            diagonal = families.sums(weights**2 * variances)
            fitted = families.sums(basis * weights)
            # The term of low rank is -(fittedᵀ half + halfᵀ fitted).
            half = families.sums(basis * weights * variances) - within_model @ fitted / 2
            on_diagonal = -2 * np.sum(fitted * half, axis=0)
            across = half @ fitted.T
            of_square = np.sum(diagonal * (diagonal + 2 * on_diagonal))
            of_square += 2 * np.sum(across * across.T)
            of_square += 2 * np.sum((fitted @ fitted.T @ half) * half)
            dofs.append(np.sum(diagonal + on_diagonal) ** 2 / of_square)
        return np.array(dofs)
