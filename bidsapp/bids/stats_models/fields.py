"""The specification's fields, and those of their values for which a whole model is refused.

A later node that cannot be run is only skipped, by name: see `departures`.
"""

from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from typing import Any, NoReturn

from bidsapp.bids.stats_models.nodes import INTERCEPT, Node, is_pattern, listed, matching
from bidsapp.bids.text import field, plain
from bidsapp.config import RESPONSE_MODELS
from bidsapp.errors import DataError, list_names

CUTOFFS = "HighPassFilterCutoffHz", "LowPassFilterCutoffHz"
# The fields of each kind of object in version 1 of the specification, and then those of its drafts.
_FIELDS = {
    "model": ("Name", "BIDSModelVersion", "Input", "Nodes", "Edges", "Steps", "$schema"),
    "edge": ("Source", "Destination", "Filter"),
    "node": ("Level", "Name", "GroupBy", "Transformations", "Model", "Contrasts", "DummyContrasts"),
    "Transformations": ("Transformer", "Instructions"),
    "Model": ("Type", "X", "Formula", "HRF", "Options", "Software"),
    "HRF": ("Variables", "Model", "Parameters"),
    "Options": (*CUTOFFS, "ReplaceVariables", "Mask", "Aggregate"),
    "contrast": ("Name", "ConditionList", "Weights", "Test", "Type"),
    "DummyContrasts": ("Contrasts", "Test", "Conditions", "Type"),
}
_LEVELS = ("run", "session", "subject", "dataset")
_TRANSFORMER = "pybids-transforms-v1"
# An unknown key this like a field is taken for a slip of the pen.
_MISSPELT = 0.75


def response_of(node: Node) -> str:
    return str(node.get("Model", "HRF", "Model") or "spm").replace(" ", "").lower()


def unknown_fields(
    content: dict[str, Any], nodes: Sequence[Node]
) -> Iterator[tuple[str, str, str | None]]:
    """Yield each key that the specification lacks, where it is, and the field that it resembles."""
    objects: list[tuple[str, str, Any]] = [("model", "the model", content)]
    objects += [("edge", "an edge", edge) for edge in listed(field(content, "Edges"))]
    for node in nodes:
        objects.append(("node", str(node), node.content))
        objects += [("contrast", str(node), one) for one in listed(node.get("Contrasts"))]
        for kind in ("Transformations", "Model", "DummyContrasts"):
            objects.append((kind, str(node), node.get(kind)))
        for kind in ("HRF", "Options"):
            objects.append((kind, str(node), node.get("Model", kind)))
    for kind, place, given in objects:
        if not isinstance(given, dict):
            continue
        fields = {plain(name): name for name in _FIELDS[kind]}
        for key in given:
            if plain(key) not in fields:
                alike = get_close_matches(plain(key), fields, 1, _MISSPELT)
                yield key, place, next((fields[name] for name in alike), None)


def require_supported(content: dict[str, Any], nodes: Sequence[Node], run: Node) -> None:
    """Refuse a model, given as its JSON `content`, its `nodes`, and the `run` node among them."""
    version = str(field(content, "BIDSModelVersion") or "1")
    if version.partition(".")[0] not in ("0", "1"):
        _refuse(run, f"BIDSModelVersion {version}", "Write the model for version 1.")
    for key, place, meant in unknown_fields(content, nodes):
        if meant:
            _refuse(run, f"{key} in {place}", f"Did you mean {meant!r}?")
        # Elsewhere it may be a comment, but here it could have been meant to change the fit.
        if place == str(run):
            _refuse(run, f"{key} in {place}")
    _check_graph(content, nodes, run)
    for node in nodes:
        _check_node(node)
    _check_run_node(run)


def _refuse(node: Node, what: str, remedy: str = "Remove it.") -> NoReturn:
    raise DataError(f"{node.path}: {what} is not supported. {remedy}")


def _repeated(names: Sequence[str]) -> set[str]:
    return {name for name in names if names.count(name) > 1}


def _check_graph(content: dict[str, Any], nodes: Sequence[Node], run: Node) -> None:
    names = [node.name for node in nodes]
    if repeated := _repeated(names):
        _refuse(run, f"the Name {list_names(repeated)} for two nodes", "Give each its own.")
    for edge in listed(field(content, "Edges")):
        for end in ("Source", "Destination"):
            if str(field(edge, end)) not in names:
                what = f"an edge with the {end} {field(edge, end)!r}, which is no node,"
                _refuse(run, what, f"Use one of {list_names(names)}.")
        if not isinstance(field(edge, "Filter") or {}, dict):
            _refuse(run, "a Filter that is no object", 'Write it as {"contrast": ["a"]}.')


def _check_node(node: Node) -> None:
    if node.level not in _LEVELS:
        _refuse(
            node, f"Level {node.get('Level')} in {node}", "Use Run, Session, Subject or Dataset."
        )
    if node.estimator not in (None, "glm", "meta"):
        _refuse(node, f"Type {node.estimator} in {node}", "Use glm.")
    transformer = node.get("Transformations", "Transformer")
    if node.instructions and transformer not in (None, _TRANSFORMER):
        _refuse(node, f"Transformer {transformer} in {node}", f"Use {_TRANSFORMER}.")
    contrasts = [*node.contrasts(), *node.dummy_contrasts(())]
    if repeated := _repeated([contrast.name for contrast in contrasts]):
        what = f"the Name {list_names(repeated)} for two contrasts of {node}"
        _refuse(node, what, "Give each its own.")


def _check_run_node(run: Node) -> None:
    if run.formula:
        _refuse(run, f"Formula in {run}", "List the variables in X, and use Product.")
    if not isinstance(run.get("Model", "X"), list):
        raise DataError(f"{run.path}: Model.X of {run} must be a list of variables.")
    if run.estimator == "meta":
        _refuse(run, f"Type meta in {run}", "Use glm.")
    if run.get("Model", "Options", "ReplaceVariables"):
        _refuse(run, f"Options.ReplaceVariables in {run}")
    if str(run.get("Model", "Options", "Aggregate")).lower() != "none":
        _refuse(run, f"Options.Aggregate in {run}", "Remove it; --atlas gives effects by region.")
    if run.get("Model", "HRF", "Parameters") or response_of(run) not in RESPONSE_MODELS:
        _refuse(run, f"this Model.HRF in {run}", "Use spm or glover, without Parameters.")
    for name in map(str, listed(run.get("Model", "HRF", "Variables"))):
        if not is_pattern(name) and not any(matching(term, [name]) for term in run.terms):
            what = f"{name!r} in HRF.Variables of {run}, but not in its X,"
            _refuse(run, what, "Add it there, or correct it.")
    if not run.contrasts() and not run.dummy_contrasts([INTERCEPT]):
        what = next(iter(run.other_tests()), f"having no contrast in {run}")
        _refuse(run, what, "Give a model with t contrasts in that node, or drop --model.")
