"""The transformations of pybids that would fail on an n/a, take it for 1, or mispair events.

Every variable keeps all the rows of its table, as pybids pairs events by their position. pybids has
no public way to mend one step, so these override its private `_transform`. pyproject.toml caps its
version for that reason, and tests/bids/stats_models/test_models.py checks each override.
"""

from typing import Any

import numpy as np
import pandas as pd
from bids.modeling import transformations

from bidsapp.bids.stats_models.nodes import listed


def without_gaps(variable: Any) -> Any:
    if not hasattr(variable, "onset"):
        return variable
    known = variable.clone()
    known.select_rows(pd.notna(np.ravel(variable.values)))
    return known


class Factor(transformations.Factor):
    def _transform(self, var: Any, **options: Any) -> list[Any]:
        known = without_gaps(var)
        # Levels are named by their values, and 1 is not 1.0.
        if np.asarray(known.values).dtype.kind == "f" and not np.any(known.values % 1):
            known.values = known.values.astype(int)
        levels = []
        for found in super()._transform(known, **options):
            flags = pd.Series(np.ravel(found.values), known.values.index, name=found.name)
            levels.append(level := var.clone())
            level.name, level.values = found.name, flags.reindex(var.values.index, fill_value=0)
        return levels


def _sparse_groups(var: Any, by: Any, variables: dict[str, Any]) -> list[Any]:
    """Return the events variables that `by` names. They must have the rows of `var`."""
    named = (variables[name] for name in listed(by) if name in variables)
    groups = [one for one in named if hasattr(one, "onset") and hasattr(var, "onset")]
    if other := next((one.name for one in groups if not np.array_equal(one.onset, var.onset)), ""):
        raise ValueError(
            f"{var.name} and {other} no longer have the same events. Put this step before any "
            "DropNA, Filter or Split of them, and join conditions in one Query"
        )
    return groups


class Filter(transformations.Filter):
    _aligned_required = None

    def _transform(self, var: Any, query: str, by: Any = None) -> Any:
        _sparse_groups(var, by, self.collection.variables)
        return super()._transform(var, query, by)


class Split(transformations.Split):
    def _transform(self, var: Any, by: Any) -> list[Any]:
        for groups in _sparse_groups(var, by, self._variables):
            groups.values = groups.values.astype(object).fillna("n/a")
        return [part for part in super()._transform(var, by) if "[n/a]" not in part.name]


class And(transformations.And_):
    def _transform(self, dfs: list[Any]) -> Any:
        return super()._transform([one.fillna(0) for one in dfs])


class Product(transformations.Product):
    def _transform(self, data: list[Any]) -> Any:
        return pd.concat(data, axis=1, sort=True).product(axis=1, skipna=False)


class Orthogonalize(transformations.Orthogonalize):
    def _transform(self, var: Any, other: Any) -> Any:
        return super()._transform(var.dropna(), other).reindex(var.index)


class Lag(transformations.Lag):
    def _transform(self, var: Any, **options: Any) -> Any:
        values = np.array(var, float).ravel()
        known = ~np.isnan(values)
        values[known] = super()._transform(values[known], **options)
        return values


STEPS = {one.__name__: one for one in (Factor, Filter, Split, Product, Orthogonalize, Lag)}
STEPS["And_"] = And
