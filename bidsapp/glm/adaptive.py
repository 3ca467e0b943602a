"""Partial pooling, by amounts learned from the data.

A node's series is a weighted mean of itself, two Gaussian neighbourhoods, and its parcel-mates. The
weights minimise Stein's unbiased estimate of the squared error of the effect maps b,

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

NEIGHBOURHOODS_MM = (4.0, 8.0)
# Wide enough to hold dozens of nodes, and narrower than a functional area.
_LOCAL_MM = 10.0
_N_NOISE_MAPS = 16
# Every kind of pooling keeps some weight: without signal, the estimate would rest on chance alone.
_SHRINKAGE_TO_EVEN = 0.1


def noise_maps(
    series: np.ndarray,
    design: Design,
    vector: np.ndarray,
    variance: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return series × maps of effects that no task made, with this mean `variance`.

    They come from regressors with the contrast's spectrum, as slow noise is also the smoothest.
    """
    spectrum = dct(np.linalg.pinv(design.matrix).T @ vector, norm="ortho")
    signs = rng.choice([-1, 1], (len(spectrum), _N_NOISE_MAPS))
    regressors = idct(spectrum[:, None] * signs, axis=0, norm="ortho")
    basis = np.linalg.qr(design.matrix)[0]
    maps = series @ (regressors - basis @ (basis.T @ regressors)).astype(np.float32)
    return maps * np.float32(np.sqrt(variance / max(np.mean(maps**2), 1e-30)))


def shrinkage(maps: np.ndarray, smoother: Callable[[float], Smooth]) -> np.ndarray:
    """Return each node's gain, from 0 to 1, given nodes × (an effect, then its `noise_maps`)."""
    squares = np.column_stack([maps[:, 0] ** 2, np.mean(maps[:, 1:] ** 2, axis=1)])
    power, noise = smoother(_LOCAL_MM)(squares).T
    return (power / np.maximum(power + noise, 1e-30)) ** 2


@dataclass(frozen=True)
class PartialPooling:
    """`weights` on `parts` sum to 1. By contrast: the pooled effects, and their shrinkage."""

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
        """`maps` has, by contrast, nodes × (the effect of single nodes, then `noise_maps`)."""
        near = [smoothed_arm(smoother(width), in_own_units=False) for width in NEIGHBOURHOODS_MM]
        parts, spread = [voxel_arm(), *near, ensemble_arm(samples)], covered.astype(np.float32)
        gram, target = 1e-6 * np.eye(len(parts)), np.zeros(len(parts))
        for columns in maps.values():
            pooled = np.array([part.pool(columns, spread) for part in parts])
            effects, energy = pooled[..., 0].astype(float), max(np.sum(columns[:, 0] ** 2), 1e-30)
            traces = (
                np.einsum("mij,ij->m", pooled[..., 1:], columns[:, 1:], dtype=float) / _N_NOISE_MAPS
            )
            gram += effects @ effects.T / energy / len(maps)
            target += (effects @ columns[:, 0] - traces) / energy / len(maps)
        root = np.linalg.cholesky(gram)
        weights = nnls(root.T, np.linalg.solve(root, target))[0]
        weights += _SHRINKAGE_TO_EVEN * (weights.sum() + 0.05)
        pooling = cls(parts, weights / weights.sum(), {}, {})
        for name, columns in maps.items():
            pooled = pooling.pool(columns, spread)
            pooling.effects[name], pooling.gains[name] = pooled[:, 0], shrinkage(pooled, smoother)
        return pooling

    def pool(self, values: np.ndarray, spread: np.ndarray) -> np.ndarray:
        series = np.zeros_like(values)
        for weight, part in zip(self.weights.astype(np.float32), self.parts, strict=True):
            for columns in row_chunks(values.shape[1], 1, 64):
                series[:, columns] += weight * part.pool(values[:, columns], spread)
        return series

    def described(self) -> dict[str, float]:
        names = ("Node", *(f"Smoothed{width:g}mm" for width in NEIGHBOURHOODS_MM), "ParcelMates")
        return dict(zip(names, self.weights.tolist(), strict=True))
