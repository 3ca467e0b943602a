"""What a user must know of the participants' results, even if the group's own is up to date."""

from collections.abc import Iterator

from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.config import Config
from bidsapp.errors import list_names
from bidsapp.models.registry import find_method
from bidsapp.results.cohort import Cohort
from bidsapp.results.currency import damage_to_sources
from bidsapp.results.faults import known_faults


def _on_age(cohort: Cohort) -> Iterator[str]:
    results = cohort.results
    latest = find_method(cohort.first.settings.method, adaptation=True).revision
    # If only some are of an earlier model, the cohort's cautions name them.
    if all(result.record.provenance.model_revision < latest for result in results):
        yield (
            f"An earlier model made the parcels of {list_names(one.participant_id for one in results)}. "
            "Run the participant level with --overwrite to make them anew."
        )
    if faulty := [one for one in results if known_faults(one.record)]:
        yield (
            f"An earlier release made the results of {list_names(one.participant_id for one in faulty)}"
            f", such as {faulty[0].path.name}. {' '.join(known_faults(faulty[0].record))} Run the "
            "participant level with --overwrite."
        )


def _on_sources(cohort: Cohort, config: Config) -> Iterator[str]:
    datasets = Datasets.of(config)
    deleted, changed, changed_files, n_found = [], [], [], 0
    for result in cohort.results:
        damage = damage_to_sources(result.record, datasets)
        runs = {datasets.path(run.bold) for run in result.summary.runs}
        n_found += len(runs.difference(damage.missing))
        if runs.intersection(damage.missing):
            deleted.append(result.participant_id)
        if damage.altered:
            changed.append(result.participant_id)
            changed_files += [path.name for path in damage.altered]
    # Where nobody's runs are found, the group level was given the outputs alone.
    if deleted and n_found:
        yield (
            f"Runs of {list_names(deleted, 200)} are no longer in {config.input_dir}, but their stored "
            "results are still used here. To leave those out, remove their folders from "
            f"{config.output_dir}, or name the others with --participant-label; then add "
            "--overwrite."
        )
    if changed:
        yield (
            f"The results of {list_names(changed, 200)} are out of date: {list_names(changed_files, 3)} "
            "changed after they were made. Run the participant level for them with --overwrite."
        )


def persistent_notes_on(cohort: Cohort, config: Config) -> list[str]:
    if not cohort:
        return []
    return [*cohort.cautions, *_on_age(cohort), *_on_sources(cohort, config)]
