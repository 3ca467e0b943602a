"""Running a node's transformations with pybids, one at a time, so that a fault names its step."""

import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from bidsapp.bids.stats_models.nodes import Node, inputs_of, is_pattern
from bidsapp.bids.text import field
from bidsapp.errors import DataError, did_you_mean, list_names


def transform(
    collection: Any,
    node: Node,
    table: str,
    derive: Callable[[str], None] = lambda _: None,
    **replacements: Any,
) -> None:
    """Change a collection of the variables of `table`. `derive` may add an input that it lacks."""
    from bids.modeling import transformations

    steps = vars(transformations) | replacements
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
        named = {key: value for key, value in instruction.items() if key.lower() != "name"}
        try:
            with warnings.catch_warnings(action="ignore"):
                manager.transform(collection, [named | {"Name": spellings[name.lower()]}])
        except Exception as error:
            raise DataError(
                f"{step} fails on {table} ({type(error).__name__}: {str(error)[:200]}). Correct "
                "its inputs and arguments."
            ) from error
