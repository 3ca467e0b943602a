"""Running a node's transformations with pybids, one at a time, so that a fault names its step."""

import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from bidsapp.bids.stats_models.nodes import Node, inputs_of, is_pattern
from bidsapp.bids.text import field
from bidsapp.errors import DataError, did_you_mean, list_names


def holds_numbers(values: Any) -> bool:
    """Tell whether a variable's values are floats, integers or booleans, rather than text."""
    return np.asarray(values).dtype.kind in "fiub"


def transform(
    collection: Any,
    node: Node,
    table: str,
    derive: Callable[[str], None] = lambda _: None,
    **replacements: Any,
) -> None:
    """Apply a node's transformations to a collection of variables, in place.

    Parameters
    ----------
    collection
        A `BIDSVariableCollection` of pybids.
    node
        Its instructions are run in order.
    table
        What to call the variables' table in messages.
    derive
        Is called with each input's name before it is looked up, and may add it to `collection`.
    **replacements
        Classes to use in the place of pybids's transformations of the same names.
    """
    from bids.modeling import transformations

    steps = vars(transformations) | replacements
    # pybids has And_ and Or_ where a model says And and Or.
    spellings = {name.lower().rstrip("_"): name for name in transformations.__all__}
    manager = transformations.TransformerManager(SimpleNamespace(**steps), keep_history=False)
    for number, instruction in enumerate(node.instructions, 1):
        name = str(field(instruction, "Name"))
        step = f"{node.path}: transformation {number} ({name}) of {node}"
        if name.lower() not in spellings:
            raise DataError(f"{step} is unknown. Use one of {list_names(spellings.values(), 40)}.")
        for wanted in inputs_of(instruction):
            derive(wanted)
            known = [*collection.variables, *collection.groups]
            if wanted not in known and not is_pattern(wanted):
                raise DataError(
                    f"{step} needs {wanted!r}, which {table} does not give."
                    f"{did_you_mean(wanted, known)} Check the transformations' names and inputs "
                    "against that table's columns."
                )
        respelt = {key: value for key, value in instruction.items() if key.lower() != "name"}
        respelt["Name"] = spellings[name.lower()]
        try:
            with warnings.catch_warnings(action="ignore"):
                manager.transform(collection, [respelt])
        except Exception as error:
            raise DataError(
                f"{step} fails on {table} ({type(error).__name__}: {str(error)[:200]}). Correct "
                "its inputs and arguments."
            ) from error
