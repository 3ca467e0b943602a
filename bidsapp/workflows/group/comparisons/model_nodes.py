"""The Dataset nodes of a BIDS Stats Model, as comparisons.

Here a *node* is one of the model's, not a site of an image.
"""

import json
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from bidsapp.bids.names import as_label
from bidsapp.bids.stats_models.departures import dataset_filters
from bidsapp.bids.stats_models.formulas import design_matrix, plain_name
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.bids.stats_models.nodes import INTERCEPT, Node
from bidsapp.errors import DataError, did_you_mean, list_names
from bidsapp.glm.contrasts import Contrast
from bidsapp.inference.people.columns import is_groups
from bidsapp.inference.people.questions import EVERYONE, Question
from bidsapp.inference.people.rows import complete_rows, family_labels
from bidsapp.inference.statistics.designs import Design
from bidsapp.results.participant import BUILT_IN
from bidsapp.workflows.group.comparisons.questions import StudyQuestion
from bidsapp.workflows.group.comparisons.variables import Variables

# What a model may filter or group by that is no column of the participants' tables.
_ENTITIES = {"contrast", "subject", "task"}
# The columns of a design that a message lists. Each level of a factor is one, so they can be many.
_MOST_COLUMNS_NAMED = 20


def _mentioned(names: Iterable[str], node: Node) -> list[str]:
    """Return the `names` that stand as whole words in a node's terms, instructions or formula."""
    text = json.dumps([node.terms, node.instructions, node.formula], ensure_ascii=False)
    # After a dot comes the level of a factor, not a column.
    return [name for name in names if re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", text)]


def _table(node: Node, selectors: set[str], variables: Variables) -> pd.DataFrame:
    """Return the columns that a node mentions, and the `selectors`, for those who have them all."""
    built_in = _mentioned(BUILT_IN, node)
    other_terms = set(node.terms) - {INTERCEPT, *built_in}
    from_tables = []
    if node.formula or node.instructions or other_terms:
        from_tables = _mentioned(variables.tables.headings(), node)
    names = list(dict.fromkeys([*from_tables, *built_in, *sorted(selectors)]))
    table = pd.DataFrame({name: variables.column(name) for name in names}, variables.index)
    table = table.iloc[complete_rows(table, names, variables.notes)]

    factors = [name for name in table if is_groups(table[name])]
    table = table.astype(dict.fromkeys(factors, object))
    # As integers, whole numbers are spelt as a model spells them: 1, not 1.0.
    floats = [name for name in table if table[name].dtype.kind == "f"]
    whole_numbers = [name for name in floats if not any(table[name] % 1)]
    return table.astype(dict.fromkeys(whole_numbers, int))


def _selected(
    node: Node, filters: dict[str, list[str]], group_by: set[str], variables: Variables
) -> pd.DataFrame:
    """Return the node's table, for the participants whom its `filters` let through."""
    table = _table(node, group_by | (filters.keys() - _ENTITIES), variables)
    for key in filters.keys() - {"contrast", "task"}:
        values = table.index.str.removeprefix("sub-") if key == "subject" else table[key]
        table = table[values.astype(str).isin(filters[key])]
    return table


def _subsets(table: pd.DataFrame, group_by: set[str]) -> Iterable[tuple[tuple, pd.DataFrame]]:
    """Split the rows by the columns of GroupBy, and give each part with its values of those."""
    if not group_by:
        return [((), table)]
    return table.groupby(sorted(group_by))


def _groups_to_show(people: pd.DataFrame) -> list[str]:
    """Name each person's group in tables and figures, by the first column that is no number."""
    for name in people:
        if people[name].dtype.kind not in "fi":
            return people[name].tolist()
    return [EVERYONE] * len(people)


def _name_of(node: Node, levels: tuple, contrast: Contrast) -> str:
    parts = [node.name, *levels]
    if contrast.name != INTERCEPT:
        parts.append(contrast.name)
    return " ".join(str(part) for part in parts)


def _weights(node: Node, contrast: Contrast, columns: list[str]) -> np.ndarray:
    """Return (1, n_columns): the contrast's weight for each of the design's `columns`."""
    weights = {plain_name(name): weight for name, weight in contrast.weights.items()}
    unknown = [name for name in weights if name not in columns]
    if unknown:
        name = unknown[0]
        listed = list_names(columns, _MOST_COLUMNS_NAMED)
        raise DataError(
            f"{node.path}: contrast {contrast.name!r} of {node} needs {name!r}, but the design has "
            f"{listed}.{did_you_mean(name, columns)} Correct the contrast."
        )
    return np.array([[weights.get(name, 0.0) for name in columns]])


def _questions_of_subset(
    node: Node,
    levels: tuple,
    people: pd.DataFrame,
    related: pd.DataFrame,
    source: str,
    variables: Variables,
) -> Iterator[Question]:
    """Yield a question for each of a node's t contrasts.

    `people` are the rows of its table that have these `levels` of GroupBy. Messages call that
    table `source`. `related` has everyone's column of --family, if there is one.
    """
    columns = design_matrix(node, people, source)
    rows = variables.index.get_indexer(people.index)
    family = variables.config.comparisons.family
    families = family_labels(related.iloc[rows], family, variables.notes)
    groups = _groups_to_show(people)
    for contrast in [*node.dummy_contrasts(list(columns)), *node.contrasts()]:
        name = _name_of(node, levels, contrast)
        weights = _weights(node, contrast, list(columns))
        matrix = np.column_stack(list(columns.values()))
        design = Design(matrix=matrix, contrasts=weights, family_labels=families)
        if not design.is_testable:
            raise DataError(
                f"{node.path}: {name!r} cannot be tested in {len(people)} participants. Each "
                "group needs two, and X no column that the others determine. Correct the "
                "model, or add participants."
            )
        in_words = contrast.expression
        if in_words == INTERCEPT:
            in_words = "the mean"
        yield Question(
            name=name,
            rows=rows,
            people=people,
            design=design,
            unadjusted=design,
            contrasts=[in_words],
            groups=np.array(groups, object),
            levels=sorted(set(groups)),
        )


def node_questions(model: StatsModel, node: Node, variables: Variables) -> Iterator[StudyQuestion]:
    """Yield a study question for each group and each t contrast of a `model`'s Dataset `node`."""
    filters = dataset_filters(model, node)
    assert not isinstance(filters, str)
    group_by = (node.group_by or set()) - _ENTITIES
    comparisons = variables.config.comparisons
    # A mean of everyone, for every contrast, is in the group's own maps.
    if node.is_mean and not (filters or group_by or comparisons.family or comparisons.exclude):
        return
    table = _selected(node, filters, group_by, variables)
    related = pd.DataFrame(variables.families(), variables.index)
    task_contrasts = frozenset(as_label(str(name)) for name in filters.get("contrast", ()))
    source = "the participants"
    if variables.sources:
        source = variables.sources[0].name
    for levels, people in _subsets(table, group_by):
        for question in _questions_of_subset(node, levels, people, related, source, variables):
            results = [variables.results[row] for row in question.rows]
            yield StudyQuestion(question, results, task_contrasts=task_contrasts)
