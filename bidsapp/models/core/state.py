"""The states of chains: frozen values that a checkpoint can hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, get_args, get_type_hints

import numpy as np

# Four samples from each of a few chains make an ensemble that is small enough to store.
SAMPLES_PER_CHAIN = 4


@dataclass(frozen=True, kw_only=True, eq=False)
class State:
    """Fields are arrays, floats, other states, or None."""

    def arrays(self) -> dict[str, np.ndarray]:
        arrays: dict[str, np.ndarray] = {}
        for name, value in vars(self).items():
            if isinstance(value, State):
                arrays |= {f"{name}.{key}": inner for key, inner in value.arrays().items()}
            elif value is not None:
                arrays[name] = np.asarray(value)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        values: dict[str, Any] = {}
        for name, hint in get_type_hints(cls).items():
            prefix = f"{name}."
            if name in arrays:
                values[name] = arrays[name] if arrays[name].ndim else arrays[name].item()
            elif nested := {k[len(prefix) :]: v for k, v in arrays.items() if k.startswith(prefix)}:
                values[name] = (*get_args(hint), hint)[0].from_arrays(nested)
        return cls(**values)


@dataclass(frozen=True, kw_only=True, eq=False)
class Chain(State):
    """`trace` is sweeps × (log posterior, number of parcels); `samples` is samples × nodes."""

    trace: np.ndarray
    samples: np.ndarray


def empty_history(n_nodes: int) -> dict[str, Any]:
    """Return the fields of a `Chain` that has not swept yet."""
    return {"trace": np.empty((0, 2)), "samples": np.empty((0, n_nodes), np.int32)}


def sampled_sweeps(n_sweeps: int) -> frozenset[int]:
    """Choose evenly spaced sweeps of the second half, ending on the last."""
    sweeps = np.linspace(n_sweeps - 1, n_sweeps // 2, SAMPLES_PER_CHAIN)
    return frozenset(sweeps.astype(int).tolist())


def samples_of(chains: Sequence[Chain]) -> np.ndarray:
    return np.concatenate([chain.samples for chain in chains])


def traces_of(chains: Sequence[Chain]) -> dict[str, np.ndarray]:
    trace = np.array([chain.trace for chain in chains])
    return {"log_posterior": trace[..., 0], "n_parcels": trace[..., 1].astype(int)}
