"""Where an analysis departs from its model: each skipped or added part, by name."""

from collections.abc import Iterator, Mapping, Sequence

from bidsapp.bids.stats_models.fields import unknown_fields
from bidsapp.bids.stats_models.model import StatsModel, averages_runs
from bidsapp.bids.stats_models.nodes import INTERCEPT, Node, listed
from bidsapp.bids.text import field
from bidsapp.errors import DataError, list_names

# The entities that tell a participant's runs of one task apart, by their names in a model.
OF_RUNS = {
    "run": "run",
    "session": "ses",
    "acquisition": "acq",
    "direction": "dir",
    "ceagent": "ce",
    "reconstruction": "rec",
}


def require_separate_runs(model: StatsModel, runs: Sequence[Mapping[str, str | None]]) -> None:
    """Refuse a Run node that joins some `runs`, given by their entities, in one design."""
    group_by = model.run.group_by
    if group_by is None or "run" in group_by:
        return
    keys = [key for name, key in OF_RUNS.items() if name in group_by]
    groups = {tuple(run[key] for key in keys) for run in runs}
    if len(groups) < len(runs):
        raise DataError(
            f"{model.path}: the GroupBy of {model.run} joins several runs in one design, which is "
            'not supported. Add "run" to it, and the runs are combined as fixed effects.'
        )


def at_participant_level(model: StatsModel, n_runs: int, n_tasks: int) -> Iterator[str]:
    """Say what is not done as the model asks, for a task of `n_runs`, one of `n_tasks`."""
    name = model.path.name
    for key, place, _ in unknown_fields(model.content, model.nodes):
        yield f"In {name}, {key} in {place} was not used: it is no field of a Stats Model."
    for test in model.run.other_tests():
        yield f"{test} of {name} was skipped: only t contrasts are estimated."
    if any(node.get("Model", "Software") for node in model.nodes):
        yield f"The Software settings of {name} were not used: our own noise model was."
    mask = model.run.get("Model", "Options", "Mask")
    if mask and listed(field(mask, "desc")) != ["brain"]:
        yield f"The Mask of {name} was not used, but the brain mask. Give another with --mask."
    if INTERCEPT not in model.run.terms:
        yield f"In {name}, X of {model.run} has no 1, but each run's mean was removed all the same."

    between = [node for node in model.nodes if node is not model.run and node.level != "dataset"]
    for node in between:
        for remark in _on_averaging(model, node, n_runs, n_tasks):
            yield f"In {name}, {remark}"
    if n_runs > 1 and not between and len(model.nodes) > 1:
        yield f"{name} has no Subject node, but the runs were averaged, as fixed effects."


def _on_averaging(model: StatsModel, node: Node, n_runs: int, n_tasks: int) -> Iterator[str]:
    if not averages_runs(node):
        yield (
            f"{node} was skipped: a participant's runs are only averaged, as fixed effects. "
            "Contrast conditions in the Run node, and sessions with --compare session at group "
            "level."
        )
        return
    route = model.route(node)
    if isinstance(route, dict) and route.keys() & OF_RUNS:
        yield (
            f"the Filter before {node} was not used: all runs were averaged. Choose runs in the "
            "model's Input."
        )
    if n_runs > 1 and node.estimator == "glm":
        yield f"Type glm of {node} was not used: runs were combined as fixed effects, as by meta."
    if n_runs > 1 and (apart := (node.group_by or set()) & OF_RUNS.keys()):
        yield (
            f"{node} was not run for each {list_names(apart)}: all runs were averaged. Choose "
            "runs in the model's Input."
        )
    if n_tasks > 1 and node.group_by is not None and "task" not in node.group_by:
        yield f"{node} did not average the tasks, as its GroupBy asks: each was analysed apart."


def why_skipped(model: StatsModel, node: Node, task: str | None) -> str | None:
    """Give any reason why a Dataset `node` cannot be run as written on a `task`'s results."""
    filters = dataset_filters(model, node)
    if isinstance(filters, str):
        return filters
    if "task" in filters and task not in filters["task"]:
        return f"it is for task {list_names(filters['task'])}, not for {task}"
    if empty := [key for key, labels in filters.items() if not labels]:
        return f"its edges let no {list_names(empty)} through"
    if node.estimator == "meta":
        return (
            "Type meta, which weighs people by their variances, is not supported. Use glm, which "
            "gives each the same weight"
        )
    for key in ("HRF", "Options"):
        if node.get("Model", key):
            return f"Model.{key} is supported only in the Run node"
    if within := OF_RUNS.keys() & {*(node.group_by or ()), *filters, *node.terms}:
        return f"a participant's runs are averaged, so it cannot go by {list_names(within)}"
    if _mixes_contrasts(model, node, filters):
        return (
            "it combines several contrasts, or splits one. Combine them in a t contrast of the Run "
            'node, and list "contrast" in GroupBy; to compare groups, list their column of '
            "participants.tsv in X"
        )
    if not node.contrasts() and not node.dummy_contrasts([INTERCEPT]):
        return "it has no t contrast"
    return None


def dataset_filters(model: StatsModel, node: Node) -> dict[str, list[str]] | str:
    """Return, by entity, the labels that reach a Dataset `node`, or else why nothing does."""
    route = model.route(node)
    if isinstance(route, str):
        return route
    filters = {key: _bare(key, labels) for key, labels in route.items()}
    # Results of other people may lie in the same output folder.
    if subjects := _bare("subject", listed(field(model.selection, "subject"))):
        filters["subject"] = [one for one in filters.get("subject", subjects) if one in subjects]
    return filters


def _bare(entity: str, labels: Sequence[object]) -> list[str]:
    prefix = {"subject": "sub-", "task": "task-"}.get(entity, "")
    return [str(label).removeprefix(prefix) for label in labels]


def _mixes_contrasts(model: StatsModel, node: Node, filters: Mapping[str, list[str]]) -> bool:
    made = [*model.run.contrasts(), *model.run.dummy_contrasts(model.run.terms)]
    names = {contrast.name for contrast in made} - {INTERCEPT}
    if {"contrast", *names} & {*node.terms, *node.inputs}:
        return True
    if node.group_by is None or "contrast" in node.group_by:
        return False
    passing = filters.get("contrast", names)
    return len(passing) > 1 or any("*" in name for name in passing)
