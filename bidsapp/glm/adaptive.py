"""Partial pooling, by amounts learned from the data.

A node's series is a weighted mean of itself, two Gaussian neighbourhoods, and the rest of its
parcel. The weights minimise Stein's unbiased estimate of the squared error of the effect maps b,

    ‖Sb - b‖² + 2 tr(SΣ),

where the trace is measured on maps of pure noise, made from the residuals. Four weights for a whole
brain leave the test as it was. The effect is then shrunk towards 0 where its neighbourhood holds
little more than noise, which changes no z.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct, idct
from scipy.optimize import nnls

from bidsapp.arrays import row_chunks
from bidsapp.evaluation.geometry import Smooth
from bidsapp.glm.arms import Arm, ensemble_arm, smoothed_arm, voxel_arm
from bidsapp.glm.design import Design

# The FWHMs of the two neighbourhoods, on either side of the smoothed arm's default of 6 mm.
NEIGHBOURHOODS_MM = (4.0, 8.0)
# Wide enough to hold dozens of nodes, and narrower than a functional area.
_LOCAL_MM = 10.0
# The noise's power is a mean over this many maps. Each is one more column to pool.
_N_NOISE_MAPS = 16
# Every kind of pooling keeps some weight: without signal, the estimate would rest on chance alone.
_SHRINKAGE_TO_EVEN = 0.1
# Keeps the Gram matrix positive definite if two kinds of pooling give the same map.
_RIDGE = 1e-6
# Each kind of pooling copies the columns that it works on, so it takes only this many at a time.
_COLUMNS_PER_BLOCK = 64
# Stands in for a power or a total weight of 0 in a divisor.
_TINY = 1e-30


def noise_maps(
    series: np.ndarray,
    design: Design,
    vector: np.ndarray,
    variance: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return maps of effects that no task made.

    They come from regressors with the contrast's spectrum, as slow noise is also the smoothest.

    Parameters
    ----------
    series : (n_series, n_volumes) array
        A run's data.
    design
        Its design, to which the regressors are made orthogonal.
    vector : (n_columns,) array
        The contrast, from `design.vector`.
    variance
        The mean square that the maps are scaled to.
    rng
        Draws a sign for each frequency of each regressor.

    Returns
    -------
    (n_series, n_maps) array
    """
    volume_weights = np.linalg.pinv(design.matrix).T @ vector
    spectrum = dct(volume_weights, norm="ortho")
    signs = rng.choice([-1, 1], (len(spectrum), _N_NOISE_MAPS))
    regressors = idct(spectrum[:, None] * signs, axis=0, norm="ortho")
    basis = design.orthonormal_basis()
    regressors = regressors - basis @ (basis.T @ regressors)
    maps = series @ regressors.astype(np.float32)
    mean_square = max(np.mean(maps**2), _TINY)
    return maps * np.float32(np.sqrt(variance / mean_square))


def shrinkage(maps: np.ndarray, smoother: Callable[[float], Smooth]) -> np.ndarray:
    """Return the factor by which each node's effect is shrunk towards 0.

    It is (P / (P + N))², where P and N are the local mean squares of the effect and of the noise.

    Parameters
    ----------
    maps : (n_nodes, 1 + n_maps) array
        An effect, and then its `noise_maps`.
    smoother
        As `Geometry.smoother`.

    Returns
    -------
    (n_nodes,) array
        From 0 to 1.
    """
    effect_squares = maps[:, 0] ** 2
    noise_squares = np.mean(maps[:, 1:] ** 2, axis=1)
    smooth = smoother(_LOCAL_MM)
    power, noise = smooth(np.column_stack([effect_squares, noise_squares])).T
    return (power / np.maximum(power + noise, _TINY)) ** 2


def _fit_weights(
    parts: list[Arm], maps: Mapping[str, np.ndarray], spread: np.ndarray
) -> np.ndarray:
    """Return the (n_parts,) weights w ≥ 0 that minimise the estimated error, w'Gw - 2 w't.

    G has the products of the parts' pooled effects with each other. t has their products with the
    unpooled effect, less what noise adds to those. `maps` are as in `PartialPooling.learned`, and
    `spread` as in `Pool`.
    """
    gram = _RIDGE * np.eye(len(parts))
    target = np.zeros(len(parts))
    for columns in maps.values():
        effect = columns[:, 0]
        noise = columns[:, 1:]
        pooled = np.array([part.pool(columns, spread) for part in parts])
        pooled_effects = pooled[..., 0].astype(float)
        traces = np.einsum("mij,ij->m", pooled[..., 1:], noise, dtype=float) / _N_NOISE_MAPS
        # Each contrast counts alike, whatever the size of its effect.
        energy = max(np.sum(effect**2), _TINY)
        gram += pooled_effects @ pooled_effects.T / energy / len(maps)
        target += (pooled_effects @ effect - traces) / energy / len(maps)
    # With G = LL', this is the least squares problem L'w ≈ L⁻¹t.
    root = np.linalg.cholesky(gram)
    weights, _ = nnls(root.T, np.linalg.solve(root, target))
    return weights


@dataclass(frozen=True)
class PartialPooling:
    """A weighted mean of several kinds of pooling.

    Attributes
    ----------
    parts
        The node by itself, each neighbourhood, and the ensemble of parcels.
    weights : (n_parts,) array
        They sum to 1.
    effects, gains : dicts of (n_nodes,) arrays
        By contrast, the pooled effect and its `shrinkage`.
    """

    parts: list[Arm]
    weights: np.ndarray
    effects: dict[str, np.ndarray]
    gains: dict[str, np.ndarray]

    @classmethod
    def learned(
        cls,
        maps: Mapping[str, np.ndarray],
        covered: np.ndarray,
        samples: np.ndarray,
        smoother: Callable[[float], Smooth],
    ) -> "PartialPooling":
        """Learn one set of weights for all contrasts.

        Parameters
        ----------
        maps : dict of (n_nodes, 1 + n_maps) arrays
            By contrast, the effect of single nodes and then its `noise_maps`.
        covered : (n_nodes,) array
            Flags the nodes with data.
        samples : (n_samples, n_nodes) array
            The labels of each sample of the parcellation.
        smoother
            As `Geometry.smoother`.
        """
        neighbourhoods = [
            smoothed_arm(smoother(fwhm), in_own_units=False) for fwhm in NEIGHBOURHOODS_MM
        ]
        parts = [voxel_arm(), *neighbourhoods, ensemble_arm(samples)]
        spread = covered.astype(np.float32)
        weights = _fit_weights(parts, maps, spread)
        weights += _SHRINKAGE_TO_EVEN * max(weights.sum(), _TINY)

        pooling = cls(parts=parts, weights=weights / weights.sum(), effects={}, gains={})
        for name, columns in maps.items():
            pooled = pooling.pool(columns, spread)
            pooling.effects[name] = pooled[:, 0]
            pooling.gains[name] = shrinkage(pooled, smoother)
        return pooling

    def pool(self, values: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Pool (n_nodes, n_columns) `values`; the (n_nodes,) `spread` is as in `Pool`."""
        series = np.zeros_like(values)
        for weight, part in zip(self.weights.astype(np.float32), self.parts, strict=True):
            for columns in row_chunks(values.shape[1], 1, _COLUMNS_PER_BLOCK):
                series[:, columns] += weight * part.pool(values[:, columns], spread)
        return series

    def described(self) -> dict[str, float]:
        """Return the weights by name, for a sidecar."""
        neighbourhoods = [f"Smoothed{fwhm:g}mm" for fwhm in NEIGHBOURHOODS_MM]
        names = ["Node", *neighbourhoods, "ParcelMates"]
        return dict(zip(names, self.weights.tolist(), strict=True))
