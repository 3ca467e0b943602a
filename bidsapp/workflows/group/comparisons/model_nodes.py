"""The Dataset nodes of a BIDS Stats Model, as comparisons."""

import json
import re
from collections.abc import Iterator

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

_NO_COLUMNS = {"contrast", "subject", "task"}


def _table(node: Node, selectors: set[str], variables: Variables) -> pd.DataFrame:
    """Return the columns that a node mentions, for those who have them all."""
    text = json.dumps([node.terms, node.instructions, node.formula], ensure_ascii=False)

    def mentioned(names: list[str]) -> list[str]:
        return [one for one in names if re.search(rf"(?<![\w.]){re.escape(one)}(?!\w)", text)]

    own = mentioned(list(BUILT_IN))
    needs_table = node.formula or node.instructions or set(node.terms) - {INTERCEPT, *own}
    headings = variables.tables.headings() if needs_table else []
    names = dict.fromkeys([*mentioned(headings), *own, *sorted(selectors)])
    table = pd.DataFrame({name: variables.column(name) for name in names}, variables.index)
    table = table.iloc[complete_rows(table, list(names), variables.notes)]
    table = table.astype({name: object for name in table if is_groups(table[name])})
    whole = [name for name in table if table[name].dtype.kind == "f" and not any(table[name] % 1)]
    return table.astype(dict.fromkeys(whole, int))


def _weights(node: Node, contrast: Contrast, columns: list[str]) -> np.ndarray:
    weights = {plain_name(name): weight for name, weight in contrast.weights.items()}
    for name in weights.keys() - set(columns):
        raise DataError(
            f"{node.path}: contrast {contrast.name!r} of {node} needs {name!r}, but the design has "
            f"{list_names(columns, 20)}.{did_you_mean(name, columns)} Correct the contrast."
        )
    return np.array([[weights.get(name, 0.0) for name in columns]])


def _selected(node: Node, filters: dict, groups: set[str], variables: Variables) -> pd.DataFrame:
    table = _table(node, groups | (filters.keys() - _NO_COLUMNS), variables)
    for key in filters.keys() - {"contrast", "task"}:
        values = table.index.str.removeprefix("sub-") if key == "subject" else table[key]
        table = table[values.astype(str).isin(filters[key])]
    return table


def node_inquiries(model: StatsModel, node: Node, variables: Variables) -> Iterator[StudyQuestion]:
    """Yield an inquiry for each of a node's groups and t contrasts."""
    filters = dataset_filters(model, node)
    groups = (node.group_by or set()) - _NO_COLUMNS
    assert not isinstance(filters, str)
    # A mean of everyone, for every contrast, is in the group's own maps.
    wanted = variables.config.comparisons
    if node.is_mean and not (filters or groups or wanted.family or wanted.exclude):
        return
    table = _selected(node, filters, groups, variables)
    related = pd.DataFrame(variables.families(), variables.index)
    only = frozenset(as_label(str(one)) for one in filters.get("contrast", ()))
    source = variables.sources[0].name if variables.sources else "the participants"
    for levels, rows in table.groupby(sorted(groups)) if groups else [((), table)]:
        columns = design_matrix(node, rows, source)
        positions = variables.index.get_indexer(rows.index)
        families = family_labels(related.iloc[positions], wanted.family, variables.notes)
        words = [name for name in rows if rows[name].dtype.kind not in "fi"]
        shown = rows[words[0]].tolist() if words else [EVERYONE] * len(rows)
        for contrast in [*node.dummy_contrasts(list(columns)), *node.contrasts()]:
            parts = [node.name, *levels] + [contrast.name] * (contrast.name != INTERCEPT)
            name = " ".join(map(str, parts))
            weights = _weights(node, contrast, list(columns))
            design = Design(np.column_stack(list(columns.values())), weights, families)
            if not design.is_testable:
                raise DataError(
                    f"{node.path}: {name!r} cannot be tested in {len(rows)} participants. Each "
                    "group needs two, and X no column that the others determine. Correct the "
                    "model, or add participants."
                )
            question = Question(
                name=name,
                rows=positions,
                people=rows,
                design=design,
                unadjusted=design,
                contrasts=["the mean" if contrast.expression == INTERCEPT else contrast.expression],
                groups=np.array(shown, object),
                levels=sorted(set(shown)),
            )
            results = [variables.results[position] for position in positions]
            yield StudyQuestion(question, results, task_contrasts=only)
