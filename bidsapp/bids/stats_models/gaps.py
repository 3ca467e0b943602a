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


def is_sparse(variable: Any) -> bool:
    """Tell a pybids variable that has a value for each event from one sampled in time."""
    return hasattr(variable, "onset")


def without_gaps(variable: Any) -> Any:
    """Return a copy of a sparse variable without its events of n/a; a dense one as it is."""
    if not is_sparse(variable):
        return variable
    known = variable.clone()
    known.select_rows(pd.notna(np.ravel(variable.values)))
    return known


class Factor(transformations.Factor):
    """An event of n/a is 0 in every level."""

    def _transform(self, var: Any, **options: Any) -> list[Any]:
        known = without_gaps(var)
        # Levels are named by their values, and 1 is not 1.0.
        if np.asarray(known.values).dtype.kind == "f" and not np.any(known.values % 1):
            known.values = known.values.astype(int)
        levels = []
        for indicator in super()._transform(known, **options):
            flags = pd.Series(np.ravel(indicator.values), known.values.index, name=indicator.name)
            level = var.clone()
            level.name = indicator.name
            level.values = flags.reindex(var.values.index, fill_value=0)
            levels.append(level)
        return levels


def _sparse_groups(var: Any, by: Any, variables: dict[str, Any]) -> list[Any]:
    """Return the sparse variables that `by` names. They must have the events of `var`."""
    named = [variables[name] for name in listed(by) if name in variables]
    if not is_sparse(var):
        return []
    groups = [variable for variable in named if is_sparse(variable)]
    for group in groups:
        if not np.array_equal(group.onset, var.onset):
            raise ValueError(
                f"{var.name} and {group.name} no longer have the same events. Put this step before "
                "any DropNA, Filter or Split of them, and join conditions in one Query"
            )
    return groups


class Filter(transformations.Filter):
    """Variables of other events are refused, rather than paired by their position."""

    _aligned_required = None

    def _transform(self, var: Any, query: str, by: Any = None) -> Any:
        _sparse_groups(var, by, self.collection.variables)
        return super()._transform(var, query, by)


class Split(transformations.Split):
    """An event whose group is n/a is in none of the parts."""

    def _transform(self, var: Any, by: Any) -> list[Any]:
        for groups in _sparse_groups(var, by, self._variables):
            groups.values = groups.values.astype(object).fillna("n/a")
        return [part for part in super()._transform(var, by) if "[n/a]" not in part.name]


class And(transformations.And_):
    """An n/a counts as false."""

    def _transform(self, dfs: list[Any]) -> Any:
        return super()._transform([frame.fillna(0) for frame in dfs])


class Product(transformations.Product):
    """The product is n/a wherever a factor is."""

    def _transform(self, data: list[Any]) -> Any:
        return pd.concat(data, axis=1, sort=True).product(axis=1, skipna=False)


class Orthogonalize(transformations.Orthogonalize):
    """Values of n/a are left out of the regression, and stay n/a."""

    def _transform(self, var: Any, other: Any) -> Any:
        return super()._transform(var.dropna(), other).reindex(var.index)


class Lag(transformations.Lag):
    """Values move past any n/a, which stays in its place."""

    def _transform(self, var: Any, **options: Any) -> Any:
        values = np.array(var, float).ravel()
        known = ~np.isnan(values)
        values[known] = super()._transform(values[known], **options)
        return values


# By the names of the classes in pybids that they replace.
STEPS = {
    "Factor": Factor,
    "Filter": Filter,
    "Split": Split,
    "Product": Product,
    "Orthogonalize": Orthogonalize,
    "Lag": Lag,
    "And_": And,
}
