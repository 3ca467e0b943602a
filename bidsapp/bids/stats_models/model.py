"""A model's graph: its Run node, and how that node's contrasts reach the later ones."""

import json
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from bidsapp.bids.stats_models.fields import CUTOFFS, require_supported, response_of
from bidsapp.bids.stats_models.nodes import INTERCEPT, Node, is_pattern, listed, matching
from bidsapp.bids.text import UNDECODED, field, parse_number, read_json
from bidsapp.errors import DataError, did_you_mean

# A high-pass cutoff above this leaves nothing of a response, and is surely a period in seconds.
_HIGHEST_HIGH_PASS_HZ = 0.25


class Edge(NamedTuple):
    """The names of two nodes, and by entity the labels that may pass from one to the other."""

    source: str
    destination: str
    allowed: dict[str, list]


@dataclass(frozen=True)
class StatsModel:
    """A BIDS Stats Model.

    Attributes
    ----------
    content
        The file's JSON, without descriptions.
    run
        The one of `nodes` that the participant level fits.
    selection
        Its `Input`: the allowed labels, by entity.
    """

    path: Path
    content: dict[str, Any]
    run: Node
    nodes: list[Node]
    edges: list[Edge]
    selection: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "StatsModel":
        """Read a model, and refuse one whose Run node could not be fitted as it is written."""
        content = _without_descriptions(read_json(path))
        if UNDECODED.search(json.dumps(content, ensure_ascii=False)):
            raise DataError(
                f"{path} is in a legacy code page, and does not say which. Save it as UTF-8."
            )
        nodes = []
        # Drafts of the standard called nodes steps, and gave them no names.
        entries = listed(field(content, "Nodes") or field(content, "Steps"))
        for number, entry in enumerate(entries, 1):
            name = field(entry, "Name") or f"{field(entry, 'Level')} {number}"
            nodes.append(Node(path, str(name), entry))
        run = next((node for node in nodes if node.level == "run" and node.get("Model")), None)
        selection = field(content, "Input") or {}
        if run is None or not isinstance(selection, dict):
            raise DataError(
                f'{path} is not a BIDS Stats Model: it needs "Nodes", one of them with the "Level" '
                'Run and a "Model". Any "Input" must be an object.'
            )
        require_supported(content, nodes, run)
        return cls(path, content, run, nodes, _read_edges(content, nodes), selection)

    @property
    def response(self) -> str:
        """Return the Run node's response model, spelt as --hrf-model."""
        return response_of(self.run)

    @property
    def band(self) -> tuple[float, float | None] | None:
        """Return the lowest and any highest frequency to keep, in Hz, if the model has a filter."""
        given = [self.run.get("Model", "Options", key) or 0 for key in CUTOFFS]
        low, high = (parse_number(str(value)) for value in given)
        if low is None or high is None or not 0 <= low < (high or _HIGHEST_HIGH_PASS_HZ):
            raise DataError(
                f"{self.path}: {' and '.join(CUTOFFS)} must be rising frequencies. Write a period "
                "of 128 s as 0.0078."
            )
        if not low and not high:
            return None
        return low, high or None

    def edges_into(self, node: Node) -> list[Edge]:
        return [edge for edge in self.edges if edge.destination == node.name]

    def route(self, node: Node) -> dict[str, list] | str:
        """Return the filters on the way from the Run node, or else why a `node` cannot be fed."""
        by_name = {one.name: one for one in self.nodes}
        filters: dict[str, list] = {}
        for _ in self.nodes:
            edges = self.edges_into(node)
            if len(edges) != 1:
                return "it needs one edge that leads from the Run node"
            for key, labels in edges[0].allowed.items():
                filters[key] = [label for label in labels if label in filters.get(key, labels)]
            node = by_name[edges[0].source]
            if node is self.run:
                return filters
            if not averages_runs(node):
                return f"it builds on {node}, which is skipped"
        return "its edges form a loop"

    def lacking_inputs(self, known: Collection[str]) -> list[str]:
        """Name what the transformations ask for, and is not `known`, such as an unused level."""
        return [name for name in dict.fromkeys(self.run.inputs) if not matching(name, known)]

    def require_variables(self, found: Collection[str], others: Collection[str]) -> None:
        """Refuse a name that no run has, and an empty variable that a contrast needs.

        `found` are the regressors, and `others` every name that some run has, even if it is empty.
        """
        terms = [term for term in self.run.terms if not is_pattern(term)]
        contrasts = [*self.run.contrasts(), *self.run.dummy_contrasts(())]
        needed = [name for contrast in contrasts for name in contrast.weights]
        for name in (*terms, *needed):
            if name == INTERCEPT or name in found:
                continue
            if name not in terms:
                raise DataError(
                    f"{self.path}: a contrast of {self.run} needs {name!r}, which is not in its "
                    f"Model.X.{did_you_mean(name, found)} Add it there, or correct the contrast."
                )
            if name not in others:
                raise DataError(
                    f"{self.path}: {name!r} in Model.X matches no event or confound in any run."
                    f"{did_you_mean(name, {*found, *others})} Correct it, or the transformation "
                    "that makes it, or remove it."
                )
            if name in needed:
                causes = "".join(f" No event has {one!r}." for one in self.lacking_inputs(others))
                raise DataError(
                    f"{self.path}: a contrast needs {name!r}, which is 0 or n/a throughout every "
                    f"run.{causes} Correct the events, or the transformation that makes it."
                )


def averages_runs(node: Node) -> bool:
    """Tell whether a node does what the participant level does: average each contrast's runs."""
    if node.level not in ("session", "subject") or not node.is_mean:
        return False
    if node.get("Model", "HRF") or node.get("Model", "Options"):
        return False
    return node.group_by is None or {"subject", "contrast"} <= node.group_by


def _without_descriptions(content: Any) -> Any:
    if isinstance(content, list):
        return [_without_descriptions(item) for item in content]
    if isinstance(content, dict):
        kept = [key for key in content if key.lower() != "description"]
        return {key: _without_descriptions(content[key]) for key in kept}
    return content


def _read_edges(content: dict[str, Any], nodes: list[Node]) -> list[Edge]:
    """Without `Edges`, each node feeds the next."""
    edges = []
    for entry in listed(field(content, "Edges")):
        given = field(entry, "Filter") or {}
        allowed = {key: listed(labels) for key, labels in given.items()}
        edges.append(Edge(str(field(entry, "Source")), str(field(entry, "Destination")), allowed))
    return edges or [Edge(first.name, second.name, {}) for first, second in pairwise(nodes)]
