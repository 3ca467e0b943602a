"""`load_results`: everyone's stored results as arrays and tables."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.filebasedimages import FileBasedImage

from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.errors import UsageError, did_you_mean, list_names
from bidsapp.results.cohort import Cohort
from bidsapp.results.faults import known_faults
from bidsapp.results.participant import ParticipantResult, participant_results
from bidsapp.results.people import people_of
from bidsapp.results.pooling import pool

if TYPE_CHECKING:
    from bids import BIDSLayout


class Study:
    """One analysis of a study, as `load_results` returns it.

    Files are read when an attribute is first used. People are in the order of `participants`, and
    parcels in that of `parcels`. NaN marks a parcel in which someone has no data.

    Attributes
    ----------
    seg, task, space : str
        The analysis, as in its files' names.
    """

    def __init__(self, cohort: Cohort, datasets: Datasets) -> None:
        self._cohort = cohort
        self._datasets = datasets
        self.seg = cohort.first.seg
        self.task = cohort.first.task
        self.space = str(cohort.first.space)

    def __repr__(self) -> str:
        return (
            f"<Study: {len(self._cohort)} participants, seg {self.seg}, task {self.task}, "
            f"space {self.space}>"
        )

    @cached_property
    def participants(self) -> pd.DataFrame:
        """A row for each person, indexed by sorted `participant_id`.

        It has the columns of the input's `participants.tsv` if that can still be found, and those
        that comparisons stored. `mean_fd` is the mean framewise displacement in mm, `n_volumes`
        and `seconds` the data that were kept, and `repetition_time` and `model_revision` what the
        group level can adjust for.
        """
        return people_of(self._cohort, self._datasets)

    @cached_property
    def parcels(self) -> pd.DataFrame:
        """A row for each parcel: `name`, `index` in the images, `network`, and `x`, `y` and `z`.

        Positions are in mm, and averaged over the participants. The network is the commonest.
        """
        names = self._parcel_names()
        tables = pd.concat(result.parcel_table() for result in self._cohort.results)
        tables = tables.reindex(columns=["name", "index", "network", "x", "y", "z"])
        votes = tables.value_counts(["name", "network"]).index.to_frame(index=False)
        parcels = tables.groupby("name")[["x", "y", "z"]].mean()
        parcels.insert(0, "network", votes.drop_duplicates("name").set_index("name").network)
        parcels.insert(0, "index", tables.groupby("name")["index"].first().astype("Int64"))
        return parcels.reindex(pd.Index(names, name="name")).reset_index()

    @cached_property
    def connectomes(self) -> np.ndarray:
        """(n_participants, n_parcels, n_parcels) correlations, within the atlas's boundaries."""
        return self._matrices(ParticipantResult.connectome)

    @cached_property
    def individual_connectomes(self) -> np.ndarray:
        """The same within each participant's own boundaries of an adapted atlas."""
        self._cohort.require_individual_connectomes()
        return self._matrices(ParticipantResult.individual_connectome)

    @cached_property
    def sizes(self) -> pd.DataFrame:
        """People × parcels: each parcel's share of a person's parcels, by area or volume."""
        self._parcel_names()
        self._require_own_fits("sizes")
        return self._by_parcel(np.array([result.shares() for result in self._cohort.results]))

    @cached_property
    def effects(self) -> dict[str, pd.DataFrame]:
        """People × parcels task effects, by the label of their contrast.

        They are in percent signal change if everyone has that, and else in SDs of the cleaned
        signal. Each table's `attrs["unit"]` is `percent` or `SD`.
        """
        self._parcel_names()
        self._require_own_fits("task effects")
        tables = {}
        for label, effects in self._cohort.effects().items():
            tables[label] = self._by_parcel(effects.values.T)
            tables[label].attrs["unit"] = effects.unit
        return tables

    @cached_property
    def layout(self) -> "BIDSLayout":
        """A pybids layout of this analysis's files and their sidecars.

        It also knows the entities `stat`, `contrast`, `seg`, `template` and `cohort`.
        """
        # pybids takes a second to load.
        from bidsapp.results.layout import output_layout

        entities = {"seg": self.seg, "task": self.task, **self._cohort.first.space.entities}
        if len({result.session for result in self._cohort.results}) == 1:
            entities["ses"] = self._cohort.first.session
        return output_layout(self._datasets.output, entities)

    def labels(self, participant: str) -> FileBasedImage:
        """Return a participant's parcels as a nibabel image, with 0 outside them.

        Parameters
        ----------
        participant
            A label, with or without `sub-`.

        Returns
        -------
        Nifti1Image, Cifti2Image or GiftiImage
            A GIFTI image has an array for each hemisphere, the left one first.
        """
        subject, subjects = str(participant).removeprefix("sub-"), self._cohort.subjects
        if subject not in subjects:
            raise UsageError(
                f"There is no participant {participant!r}.{did_you_mean(subject, subjects)} Give "
                f"one of {list_names(subjects)}."
            )
        result = self._cohort.results[subjects.index(subject)]
        image, *right = (nib.load(result.checked(name)) for name in result.summary.parcels.dseg)
        for other in right:
            image.add_gifti_data_array(other.darrays[0])
            known = image.labeltable.get_labels_as_dict()
            image.labeltable.labels += [x for x in other.labeltable.labels if x.key not in known]
        return image

    def _matrices(self, read: Callable[[ParticipantResult], np.ndarray]) -> np.ndarray:
        n_parcels = len(self._parcel_names())
        matrices = np.empty((len(self._cohort), n_parcels, n_parcels), np.float32)
        for number, result in enumerate(self._cohort.results):
            matrices[number] = read(result)
        return matrices

    def _parcel_names(self) -> list[str]:
        if not self._cohort.first.settings.has_atlas and len(self._cohort) > 1:
            raise UsageError(
                f"In seg-{self.seg}, each participant has parcels of their own, which cannot be "
                "set side by side. Run the participant level with an --atlas."
            )
        return self._cohort.parcel_names

    def _require_own_fits(self, what: str) -> None:
        if any(result.is_partial for result in self._cohort.results):
            raise UsageError(
                f"The sessions were pooled, so one of them has no {what} of its own. Leave out "
                "session, or run the participant level with --session-label."
            )

    def _by_parcel(self, values: np.ndarray) -> pd.DataFrame:
        people = [result.participant_id for result in self._cohort.results]
        return pd.DataFrame(values, pd.Index(people, name="participant_id"), self._parcel_names())


def _matching(
    results: Sequence[ParticipantResult],
    selector: str,
    wanted: str | None,
    value_of: Callable[[ParticipantResult], str | None],
) -> list[ParticipantResult]:
    if wanted is None:
        return list(results)
    chosen = [one for one in results if value_of(one) == wanted.removeprefix(f"{selector}-")]
    if not chosen:
        raise UsageError(
            f"No result has {selector}={wanted!r}. Give one of {list_names(map(value_of, results))}."
        )
    return chosen


def _of_session(results: Sequence[ParticipantResult], wanted: str) -> list[ParticipantResult]:
    """Take each participant's result of a session, or else that part of a pooled one."""
    session = str(wanted).removeprefix("ses-")
    having = [result for result in results if session in result.sessions]
    if not having:
        known = {one for result in results for one in result.sessions if one}
        raise UsageError(
            f"No result has session={wanted!r}. The sessions are: {list_names(known)}."
        )
    own = {result.subject: result for result in having if result.session}
    return [*own.values(), *(one.of_session(session) for one in having if one.subject not in own)]


def _over_sessions(results: Sequence[ParticipantResult]) -> list[ParticipantResult]:
    """Take each participant's result over all sessions, or else their only one."""
    pooled = {result.subject for result in results if not result.session}
    chosen = [one for one in results if not one.session or one.subject not in pooled]
    if max(Counter(result.subject for result in chosen).values()) > 1:
        sessions = list_names(repr(result.session) for result in chosen if result.session)
        raise UsageError(f"There are results of several sessions: give session= one of {sessions}.")
    return chosen


def load_results(
    output_dir: str | os.PathLike,
    *,
    seg: str | None = None,
    task: str | None = None,
    session: str | None = None,
    space: str | None = None,
) -> Study:
    """Load the participants' results from an output folder of this or any earlier release.

    Parameters
    ----------
    output_dir : path
        The folder that the command wrote.
    seg, task, session, space : str, optional
        Labels as in the files' names, such as `seg="individualYeo17"`. They are needed only where
        the folder holds several analyses. Participants' own parcels cannot be set side by side, so
        without `seg` those are passed over if there are results under an atlas.

    Returns
    -------
    Study
        Its `participants`, `parcels`, `connectomes`, `sizes`, `effects`, `labels` and `layout`.

    Raises
    ------
    ValueError
        If the selection fits no analysis or several, or if the participants' results differ in
        their atlas, mask, cleaning or contrasts. Differences that can only bias a comparison,
        such as two repetition times, give a warning.
    """
    root = Path(os.path.abspath(os.path.expanduser(output_dir)))  # noqa: PTH100, PTH111
    results = participant_results(root)
    if not results:
        raise UsageError(
            f"{root} has no participant results. Give the output folder of the participant level, "
            "which holds the sub-* folders."
        )
    selectors: dict[str, tuple[str | None, Callable[[ParticipantResult], str | None]]] = {
        "seg": (seg, lambda result: result.seg),
        "task": (task, lambda result: result.task),
        "space": (space, lambda result: str(result.space)),
    }
    for selector, (wanted, value_of) in selectors.items():
        results = _matching(results, selector, wanted, value_of)
    results = [result for result in results if result.settings.has_atlas] or results
    for selector, (_, value_of) in selectors.items():
        if len(values := set(map(value_of, results))) > 1:
            choices = list_names(map(repr, values))
            raise UsageError(f"{root} holds several analyses: give {selector}= one of {choices}.")
    results = _over_sessions(results) if session is None else _of_session(results, session)

    datasets = Datasets.linked_by(root)
    cohort = pool(sorted(results, key=lambda result: result.participant_id), datasets)
    for caution in cohort.cautions:
        warnings.warn(caution, stacklevel=2)
    if faulty := [result for result in cohort.results if known_faults(result.record)]:
        names = list_names(result.participant_id for result in faulty)
        faults = " ".join(known_faults(faulty[0].record))
        warnings.warn(f"An earlier release made the results of {names}. {faults}", stacklevel=2)
    return Study(cohort, datasets)
