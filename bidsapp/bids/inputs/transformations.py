"""Running a Stats Model's transformations with pybids, but convolving events as our flags do."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from bids.modeling import transformations
from bids.variables import DenseRunVariable

from bidsapp.glm.response import convolved


def _fingerprint(values: Any) -> bytes:
    return np.asarray(values, float).tobytes()


class Transformed:
    """The variables of a collection after some instructions."""

    def __init__(self, collection: Any, instructions: list[dict[str, Any]]) -> None:
        self._sources: dict[bytes, tuple[np.ndarray, str]] = {}
        sources = self._sources

        class Convolve(transformations.Convolve):
            def _transform(
                self,
                var: Any,
                model: str = "spm",
                derivative: bool = False,
                dispersion: bool = False,
                fir_delays: Any = None,
            ) -> Any:
                if model.lower() not in ("spm", "glover") or not hasattr(var, "onset"):
                    return super()._transform(var, model, derivative, dispersion, fir_delays)
                events = np.array([var.onset, var.duration, np.ravel(var.values)], float)
                rate = collection.sampling_rate
                times = np.arange(np.ceil(var.get_duration() * rate)) / rate
                response = model.lower() + "+derivative" * derivative + "+dispersion" * dispersion
                columns = convolved(events, times, response)
                sources[_fingerprint(columns[""])] = events, model.lower()
                return [
                    DenseRunVariable(var.name + ending, column, var.run_info, var.source, rate)
                    for ending, column in columns.items()
                ]

        steps = SimpleNamespace(**vars(transformations) | {"Convolve": Convolve})
        manager = transformations.TransformerManager(steps, keep_history=False)
        self.variables: dict[str, Any] = manager.transform(collection, instructions).variables

    def source(self, name: str) -> tuple[np.ndarray, str] | None:
        """Return the 3 × events and the response that a variable is the plain convolution of."""
        return self._sources.get(_fingerprint(self.variables[name].values))
