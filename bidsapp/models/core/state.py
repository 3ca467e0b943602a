"""The states of chains: frozen values that a checkpoint can hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, get_args, get_type_hints

import numpy as np

# Four samples from each of a few chains make an ensemble that is small enough to store.
SAMPLES_PER_CHAIN = 4


@dataclass(frozen=True, kw_only=True, eq=False)
class State:
    """A value that can be stored as named arrays. Fields are arrays, floats, states, or None."""

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the fields that are not None; those of an inner state as `outer.inner`."""
        arrays: dict[str, np.ndarray] = {}
        for name, value in vars(self).items():
            if isinstance(value, State):
                for inner_name, array in value.arrays().items():
                    arrays[f"{name}.{inner_name}"] = array
            elif value is not None:
                arrays[name] = np.asarray(value)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        """Rebuild a state from its `arrays`. Fields that are not among them keep their default."""
        fields: dict[str, Any] = {}
        for name, hint in get_type_hints(cls).items():
            if name in arrays:
                array = arrays[name]
                fields[name] = array if array.ndim else array.item()
            elif inner_arrays := _with_prefix(arrays, f"{name}."):
                fields[name] = _state_class(hint).from_arrays(inner_arrays)
        return cls(**fields)


def _with_prefix(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    """Return the arrays whose names start with `prefix`, by the rest of their names."""
    return {
        name.removeprefix(prefix): array
        for name, array in arrays.items()
        if name.startswith(prefix)
    }


def _state_class(hint: Any) -> type[State]:
    """Return `X` for a field of type `X` or `X | None`."""
    alternatives = get_args(hint)
    if alternatives:
        return alternatives[0]
    return hint


@dataclass(frozen=True, kw_only=True, eq=False)
class Chain(State):
    """The history that every chain's state has.

    Attributes
    ----------
    trace : (n_sweeps, 2) array
        The log posterior and the number of parcels, after each sweep so far.
    samples : (n_samples, n_nodes) array
        The labels that were kept.
    """

    trace: np.ndarray
    samples: np.ndarray


def empty_history(n_nodes: int) -> dict[str, Any]:
    """Return the fields of a `Chain` on `n_nodes` that has not swept yet."""
    return {"trace": np.empty((0, 2)), "samples": np.empty((0, n_nodes), np.int32)}


def sampled_sweeps(n_sweeps: int) -> frozenset[int]:
    """Choose the sweeps to keep, from 0: evenly over the second half of `n_sweeps`, to the last."""
    sweeps = np.linspace(n_sweeps - 1, n_sweeps // 2, SAMPLES_PER_CHAIN)
    return frozenset(sweeps.astype(int).tolist())


def samples_of(chains: Sequence[Chain]) -> np.ndarray:
    """Return samples × nodes: the labels that the `chains` kept, chain after chain."""
    return np.concatenate([chain.samples for chain in chains])


def traces_of(chains: Sequence[Chain]) -> dict[str, np.ndarray]:
    """Return the `log_posterior` and `n_parcels` of the `chains`, each as chains × sweeps."""
    traces = np.array([chain.trace for chain in chains])
    return {"log_posterior": traces[..., 0], "n_parcels": traces[..., 1].astype(int)}
