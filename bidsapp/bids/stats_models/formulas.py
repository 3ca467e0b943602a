"""A Dataset node's design matrix, from its X or its Formula. Nothing is evaluated as code."""

import re
from itertools import combinations, product

import numpy as np
import pandas as pd

from bidsapp.bids.stats_models.nodes import INTERCEPT, Node, matching
from bidsapp.bids.stats_models.transformations import holds_numbers, transform
from bidsapp.errors import DataError, did_you_mean

# The factors that are multiplied in one term of a model. The intercept has none.
Term = tuple[str, ...]


def plain_name(column: str) -> str:
    """Spell `C(group)[T.a]`, `group[a]` and `group.a` alike."""
    name = re.sub(r"C\((.*?)\)", r"\1", column)
    name = re.sub(r"\[(?:T\.)?(.*?)\]", r".\1", name)
    if name.lower() == "intercept":
        return INTERCEPT
    return name


def _listed_terms(patterns: list[str], variables: list[str]) -> list[Term]:
    """Return a term for each variable that Model.X names, and for each name that matches none."""
    terms: list[Term] = []
    for pattern in patterns:
        for name in matching(pattern, variables) or [pattern]:
            if name == INTERCEPT:
                terms.append(())
            else:
                terms.append((name,))
    return terms


def _crossed_terms(summand: str) -> list[Term]:
    """Expand `a * b:c` into the terms `a`, `b:c` and `a:b:c`."""
    operands = summand.split("*")
    terms = []
    for size in range(1, len(operands) + 1):
        for chosen in combinations(operands, size):
            factors = ":".join(chosen).split(":")
            terms.append(tuple(factor.strip(" `") for factor in factors))
    return terms


def _formula_terms(formula: str) -> list[Term]:
    """Return the terms of a formula. It has an intercept unless it says `+ 0` or `- 1`."""
    _, _, right_side = formula.rpartition("~")
    right_side = re.sub(r"-\s*1\b", "+0", right_side)
    summands = [summand.strip() for summand in right_side.split("+")]
    terms: list[Term] = []
    if "0" not in summands:
        terms.append(())
    for summand in summands:
        if summand not in ("", "0", "1"):
            terms += _crossed_terms(summand)
    return terms


def _terms(node: Node, variables: list[str]) -> list[Term]:
    """Return each term once: the intercept, then main effects, then interactions."""
    terms = _formula_terms(node.formula) if node.formula else _listed_terms(node.terms, variables)
    return sorted(dict.fromkeys(terms), key=len)


def _transformed(node: Node, table: pd.DataFrame, source: str) -> dict[str, np.ndarray]:
    """Return each variable's (n_participants,) values after the node's transformations."""
    from bids.variables import BIDSVariableCollection, SimpleVariable

    if table.columns.empty:
        return {}
    variables = []
    for name in table:
        rows = pd.DataFrame({"amplitude": table[name].tolist(), "subject": table.index})
        variables.append(SimpleVariable(name, rows, "participants"))
    collection = BIDSVariableCollection(variables)
    transform(collection, node, source)
    if any(len(variable.values) != len(table) for variable in collection.variables.values()):
        raise DataError(f"{node.path}: {node} drops participants. Use an edge's Filter for that.")
    return {name: np.ravel(variable.values) for name, variable in collection.variables.items()}


def _with_indicators(variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add an (n_participants,) indicator `name.level` for each level of each variable of text."""
    extended = variables
    for name, values in variables.items():
        if not holds_numbers(values):
            indicators = {f"{name}.{level}": values == level for level in values}
            # A variable that already has such a name keeps its values.
            extended = indicators | extended
    return extended


def _factor_columns(
    factor: str, term: Term, values: np.ndarray, spanned: set[frozenset[str]]
) -> list[tuple[str, np.ndarray]]:
    """Return the named (n_participants,) columns that stand for one factor of a term.

    `spanned` has the terms that the design's columns span so far, and is added to.
    """
    name = plain_name(factor)
    # `C(name)` makes levels of numbers too.
    if holds_numbers(values) and factor == name:
        return [(name, values)]
    levels = sorted(set(values))
    # The first level is the reference, if the other factors have a term of their own.
    other_factors = frozenset(term) - {factor}
    if other_factors in spanned:
        levels = levels[1:]
    spanned.add(other_factors)
    return [(f"{name}.{level}", values == level) for level in levels]


def design_matrix(node: Node, table: pd.DataFrame, source: str) -> dict[str, np.ndarray]:
    """Return the design's (n_participants,) columns, by `plain_name`.

    Parameters
    ----------
    node
        A Dataset node. Its Formula is used if it has one, and else its X.
    table
        A row for each participant, without missing values.
    source
        What to call the table in messages.
    """
    variables = _with_indicators(_transformed(node, table, source))
    columns = {}
    spanned: set[frozenset[str]] = set()
    for term in _terms(node, list(variables)):
        columns_by_factor = []
        for factor in term:
            name = plain_name(factor)
            if name not in variables:
                raise DataError(
                    f"{node.path}: {node} needs {name!r}, which {source} does not give."
                    f"{did_you_mean(name, variables)} Correct the model or the table."
                )
            columns_by_factor.append(_factor_columns(factor, term, variables[name], spanned))
        spanned.add(frozenset(term))
        # The term has a column for each way of taking one column from each of its factors.
        for chosen in product(*columns_by_factor):
            names = [name for name, _ in chosen]
            arrays = [values for _, values in chosen]
            column = np.prod([np.ones(len(table)), *arrays], axis=0)
            columns[":".join(names) or INTERCEPT] = column
    return columns
