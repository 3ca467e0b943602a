"""A Dataset node's design matrix, from its X or its Formula. Nothing is evaluated as code."""

import re
from itertools import combinations, product

import numpy as np
import pandas as pd

from bidsapp.bids.stats_models.nodes import INTERCEPT, Node, matching
from bidsapp.bids.stats_models.transformations import transform
from bidsapp.errors import DataError, did_you_mean


def plain_name(column: str) -> str:
    """Spell `C(group)[T.a]`, `group[a]` and `group.a` alike."""
    name = re.sub(r"\[(?:T\.)?(.*?)\]", r".\1", re.sub(r"C\((.*?)\)", r"\1", column))
    return INTERCEPT if name.lower() == "intercept" else name


def _terms(node: Node, variables: list[str]) -> list[tuple[str, ...]]:
    """Return each term's factors. The intercept has none."""
    if not node.formula:
        names = (name for term in node.terms for name in matching(term, variables) or [term])
        return sorted(dict.fromkeys(() if one == INTERCEPT else (one,) for one in names), key=len)
    words = re.sub(r"-\s*1\b", "+0", node.formula.rpartition("~")[2]).split("+")
    words = [word.strip() for word in words if word.strip()]
    terms: list[tuple[str, ...]] = [] if "0" in words else [()]
    for word in (word for word in words if word not in ("0", "1")):
        crossed = [part.split(":") for part in word.split("*")]
        for size in range(1, len(crossed) + 1):
            terms += [
                tuple(name.strip(" `") for part in parts for name in part)
                for parts in combinations(crossed, size)
            ]
    return sorted(dict.fromkeys(terms), key=len)


def _transformed(node: Node, table: pd.DataFrame, source: str) -> dict[str, np.ndarray]:
    from bids.variables import BIDSVariableCollection, SimpleVariable

    if table.columns.empty:
        return {}
    rows = {name: {"amplitude": table[name].tolist(), "subject": table.index} for name in table}
    variables = [SimpleVariable(k, pd.DataFrame(one), "participants") for k, one in rows.items()]
    transform(collection := BIDSVariableCollection(variables), node, source)
    if any(len(one.values) != len(table) for one in collection.variables.values()):
        raise DataError(f"{node.path}: {node} drops participants. Use an edge's Filter for that.")
    return {name: np.ravel(one.values) for name, one in collection.variables.items()}


def design_matrix(node: Node, table: pd.DataFrame, source: str) -> dict[str, np.ndarray]:
    """Return the columns by `plain_name`. `table` has a row for each participant, without gaps."""
    variables = _transformed(node, table, source)
    for name in (name for name in variables if variables[name].dtype.kind not in "fiub"):
        variables = {f"{name}.{one}": variables[name] == one for one in variables[name]} | variables
    columns, spanned = {}, set[frozenset[str]]()
    for term in _terms(node, list(variables)):
        choices = []
        for factor in term:
            if (name := plain_name(factor)) not in variables:
                raise DataError(
                    f"{node.path}: {node} needs {name!r}, which {source} does not give."
                    f"{did_you_mean(name, variables)} Correct the model or the table."
                )
            values, rest = variables[name], frozenset(term) - {factor}
            if values.dtype.kind in "fiub" and factor == name:
                choices.append([(name, values)])
                continue
            # The first level is the reference, if the other factors have a term of their own.
            levels = sorted(set(values))[rest in spanned :]
            choices.append([(f"{name}.{level}", values == level) for level in levels])
            spanned.add(rest)
        spanned.add(frozenset(term))
        for chosen in product(*choices):
            name = ":".join(name for name, _ in chosen) or INTERCEPT
            columns[name] = np.prod([np.ones(len(table)), *(one for _, one in chosen)], axis=0)
    return columns
