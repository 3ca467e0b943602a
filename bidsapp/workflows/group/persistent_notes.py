"""What a user must know of the participants' results, even if the group's own is up to date."""

from collections.abc import Iterator

from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.config import Config
from bidsapp.errors import MOST_EXAMPLES_LISTED, MOST_PEOPLE_NAMED, list_names
from bidsapp.models.registry import find_method
from bidsapp.results.cohort import Cohort
from bidsapp.results.currency import damage_to_sources
from bidsapp.results.faults import notes_on_faults


def _notes_on_age(cohort: Cohort) -> Iterator[str]:
    """Note results of an earlier model, and those of a release with known faults."""
    results = cohort.results
    latest = find_method(cohort.first.settings.method, adaptation=True).revision
    # If only some are of an earlier model, the cohort's cautions name them.
    if all(result.record.provenance.model_revision < latest for result in results):
        people = list_names(result.participant_id for result in results)
        yield (
            f"An earlier model made the parcels of {people}. Run the participant level with "
            "--overwrite to make them anew."
        )
    yield from notes_on_faults(results)


def _notes_on_sources(cohort: Cohort, config: Config) -> Iterator[str]:
    """Note results whose runs were deleted, or whose inputs changed, after they were made."""
    datasets = Datasets.of(config)
    with_deleted_runs = []
    with_changed_files = []
    changed_files = []
    n_runs_found = 0
    for result in cohort.results:
        damage = damage_to_sources(result.record, datasets)
        runs = {datasets.path(run.bold) for run in result.summary.runs}
        n_runs_found += len(runs.difference(damage.missing))
        if runs.intersection(damage.missing):
            with_deleted_runs.append(result.participant_id)
        if damage.altered:
            with_changed_files.append(result.participant_id)
            changed_files += [path.name for path in damage.altered]
    # Where nobody's runs are found, the group level was given the outputs alone.
    if with_deleted_runs and n_runs_found:
        people = list_names(with_deleted_runs, MOST_PEOPLE_NAMED)
        yield (
            f"Runs of {people} are no longer in {config.input_dir}, but their stored results are "
            "still used here. To leave those out, remove their folders from "
            f"{config.output_dir}, or name the others with --participant-label; then add "
            "--overwrite."
        )
    if with_changed_files:
        people = list_names(with_changed_files, MOST_PEOPLE_NAMED)
        files = list_names(changed_files, MOST_EXAMPLES_LISTED)
        yield (
            f"The results of {people} are out of date: {files} changed after they were made. Run "
            "the participant level for them with --overwrite."
        )


def persistent_notes_on(cohort: Cohort, config: Config) -> list[str]:
    """Return the `persistent_notes` of a job that pools this `cohort`, which may be empty."""
    if not cohort:
        return []
    return [*cohort.cautions, *_notes_on_age(cohort), *_notes_on_sources(cohort, config)]
