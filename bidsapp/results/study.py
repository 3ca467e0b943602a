"""`load_results`: everyone's stored results as arrays and tables."""

import os
import warnings
from collections.abc import Callable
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
from bidsapp.results.faults import notes_on_faults
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.people import people_of
from bidsapp.results.pooling import pool
from bidsapp.results.selection import select_results

if TYPE_CHECKING:
    from bids import BIDSLayout


class Study:
    """One analysis of a study, with everyone's results side by side.

    Get one from `load_results`; it is not meant to be constructed directly. Files are read when an
    attribute is first used, and checked against their records: a file that is missing or was
    altered raises an error that names it.

    People are in the order of `participants`, and parcels in that of `parcels`. NaN marks a parcel
    in which someone has no data. Whatever is by parcel needs results that were made with
    ``--atlas``, unless there is only one participant.

    Attributes
    ----------
    seg : str
        The label that names the method or the atlas, as in the files' names.
    task : str or None
        The task's label, if the files have one.
    space : str
        The space of the images, as ``--space`` takes it.
    participants : pandas.DataFrame
        A row for each person: their columns, their motion and their amount of data.
    parcels : pandas.DataFrame
        A row for each parcel: its name, label, network and position.
    connectomes : ndarray of shape (n_participants, n_parcels, n_parcels)
        Correlations between the parcels, within the atlas's boundaries.
    individual_connectomes : ndarray of shape (n_participants, n_parcels, n_parcels)
        The same within each participant's own boundaries of an adapted atlas.
    sizes : pandas.DataFrame of shape (n_participants, n_parcels)
        Each parcel's share of a person's parcels.
    effects : dict of pandas.DataFrame of shape (n_participants, n_parcels)
        Task effects, by the label of their contrast.
    layout : bids.BIDSLayout
        The analysis's files and their sidecars.

    See Also
    --------
    load_results : Read a study from an output folder.
    compare : Test connectomes, sizes or effects against a column of `participants`.

    Examples
    --------
    >>> import bidsapp
    >>> study = bidsapp.load_results("out")
    >>> study.seg, study.task, study.space
    ('fixedTruth', 'objects', 'MNI152NLin2009cAsym')

    The rows of `participants` select from the arrays:

    >>> is_patient = study.participants["diagnosis"] == "patient"
    >>> study.connectomes[is_patient].shape
    (4, 6, 6)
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
        """The table of people.

        Returns
        -------
        pandas.DataFrame
            A row for each person, indexed by sorted ``participant_id``. It has the columns of the
            input's ``participants.tsv`` if that can still be found, and those that comparisons
            stored. These follow:

            - ``mean_fd``: the mean framewise displacement in mm, or NaN if it is not known.
            - ``n_volumes``, ``seconds``: the number and the duration of the volumes that were kept.
            - ``repetition_time``: in seconds, averaged over those volumes.
            - ``model_revision``: the revision of the model that fitted the parcels.

        Warns
        -----
        UserWarning
            If a column is left out, or reading it changes values, such as codes for missing ones.

        See Also
        --------
        compare : Takes this table, and the name of the column to test.

        Examples
        --------
        >>> import bidsapp
        >>> people = bidsapp.load_results("out").participants
        >>> list(people.index[:3])
        ['sub-01', 'sub-02', 'sub-03']
        >>> list(people.columns[:4])
        ['diagnosis', 'age', 'mean_fd', 'n_volumes']
        """
        return people_of(self._cohort, self._datasets)

    @cached_property
    def parcels(self) -> pd.DataFrame:
        """The table of parcels.

        Returns
        -------
        pandas.DataFrame
            A row for each parcel, with these columns:

            - ``name``: as in the columns of `sizes` and `effects`.
            - ``index``: its label in the images.
            - ``network``: the commonest among the participants, or missing if it has none.
            - ``x``, ``y``, ``z``: its centre in mm, averaged over the participants.

        Raises
        ------
        ValueError
            If the participants share no atlas.

        See Also
        --------
        labels : One participant's parcels as an image.

        Examples
        --------
        >>> import bidsapp
        >>> parcels = bidsapp.load_results("out").parcels
        >>> list(parcels.columns)
        ['name', 'index', 'network', 'x', 'y', 'z']
        >>> len(parcels)
        6
        """
        names = self._parcel_names()
        # A row for each participant and parcel.
        rows = pd.concat(result.parcel_table() for result in self._cohort.results)
        rows = rows.reindex(columns=["name", "index", "network", "x", "y", "z"])
        by_name = rows.groupby("name")
        parcels = by_name[["x", "y", "z"]].mean()
        parcels.insert(0, "network", _commonest_networks(rows))
        parcels.insert(0, "index", by_name["index"].first().astype("Int64"))
        return parcels.reindex(pd.Index(names, name="name")).reset_index()

    @cached_property
    def connectomes(self) -> np.ndarray:
        """Everyone's correlations between parcels, within the atlas's unchanged boundaries.

        Returns
        -------
        ndarray of shape (n_participants, n_parcels, n_parcels), float32
            In r, not Fisher's z, with each person's runs pooled.

        Raises
        ------
        ValueError
            If the participants share no atlas.

        See Also
        --------
        individual_connectomes : The same within each participant's own boundaries.
        compare : Test the edges against a column of `participants`.

        Examples
        --------
        >>> import bidsapp
        >>> import numpy as np
        >>> connectomes = bidsapp.load_results("out").connectomes
        >>> connectomes.shape
        (8, 6, 6)

        Take each edge once, as a table of people × edges:

        >>> rows, columns = np.triu_indices(6, k=1)
        >>> connectomes[:, rows, columns].shape
        (8, 15)
        """
        return self._matrices(ParticipantResult.connectome)

    @cached_property
    def individual_connectomes(self) -> np.ndarray:
        """Everyone's correlations between parcels, within their own boundaries of an atlas.

        Returns
        -------
        ndarray of shape (n_participants, n_parcels, n_parcels), float32
            In r, not Fisher's z, with each person's runs pooled.

        Raises
        ------
        ValueError
            If anyone has none. It needs ``--atlas`` without ``--fixed-atlas``, and release 0.4.0
            or later. One session of a result that pooled several has none.

        See Also
        --------
        connectomes : The same within the atlas's unchanged boundaries.

        Examples
        --------
        These results were made with ``--fixed-atlas``, so nobody has boundaries of their own:

        >>> import bidsapp
        >>> study = bidsapp.load_results("out")
        >>> study.individual_connectomes  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        ...
        bidsapp.errors.UsageError: In seg-fixedTruth, ... have no individual connectome. ...
        """
        self._cohort.require_individual_connectomes()
        return self._matrices(ParticipantResult.individual_connectome)

    @cached_property
    def sizes(self) -> pd.DataFrame:
        """Each parcel's share of a person's parcels, by area or volume.

        Returns
        -------
        pandas.DataFrame of shape (n_participants, n_parcels)
            Indexed by ``participant_id``, with the parcels' names as columns. A row adds up to 1.

        Raises
        ------
        ValueError
            If the participants share no atlas, or if `session` picked one session of results that
            pooled several.

        See Also
        --------
        compare : Test the sizes against a column of `participants`.

        Examples
        --------
        >>> import bidsapp
        >>> import numpy as np
        >>> sizes = bidsapp.load_results("out").sizes
        >>> sizes.shape
        (8, 6)
        >>> np.allclose(sizes.sum(axis=1), 1)
        True
        """
        names = self._parcel_names()
        self._require_own_fits("sizes")
        shares = np.array([result.shares() for result in self._cohort.results])
        return self._by_parcel(shares, names)

    @cached_property
    def effects(self) -> dict[str, pd.DataFrame]:
        """The mean task effect in each parcel, for each contrast that anyone has.

        Returns
        -------
        dict of pandas.DataFrame of shape (n_participants, n_parcels)
            By the contrast's label, as in the files' names; empty without a task GLM. Each table
            is indexed by ``participant_id``, with NaN for those who lack the contrast. Effects are
            in percent signal change if everyone with the contrast has that, and else in SDs of the
            cleaned signal: the table's ``attrs["unit"]`` is ``"percent"`` or ``"SD"``.

        Raises
        ------
        ValueError
            If the participants share no atlas, or if `session` picked one session of results that
            pooled several.

        See Also
        --------
        compare : Test the effects against a column of `participants`.

        Examples
        --------
        >>> import bidsapp
        >>> effects = bidsapp.load_results("out").effects
        >>> list(effects)
        ['facesMinusHouses']
        >>> effects["facesMinusHouses"].shape
        (8, 6)
        >>> effects["facesMinusHouses"].attrs["unit"]
        'percent'
        """
        names = self._parcel_names()
        self._require_own_fits("task effects")
        tables = {}
        for label, effects in self._cohort.effects().items():
            table = self._by_parcel(effects.values.T, names)
            table.attrs["unit"] = effects.unit
            tables[label] = table
        return tables

    @cached_property
    def layout(self) -> "BIDSLayout":
        """A pybids layout of this analysis's files and their sidecars.

        Returns
        -------
        bids.BIDSLayout
            Besides the entities of BIDS, it knows ``stat``, ``contrast``, ``seg``, ``template``
            and ``cohort``. Figures, logs and pages are not in it.

        See Also
        --------
        labels : One participant's parcels, without indexing the folder.

        Examples
        --------
        >>> import bidsapp
        >>> layout = bidsapp.load_results("out").layout
        >>> (file,) = layout.get(subject="01", stat="connectome", desc=None, extension=".tsv")
        >>> file.entities["suffix"]
        'relmat'
        """
        # pybids takes a second to load.
        from bidsapp.results.layout import output_layout

        first = self._cohort.first
        entities = {"seg": self.seg, "task": self.task, **first.space.entities}
        sessions = {result.session for result in self._cohort.results}
        if len(sessions) == 1:
            entities["ses"] = first.session
        return output_layout(self._datasets.output, entities)

    def labels(self, participant: str) -> FileBasedImage:
        """Return a participant's parcels as a nibabel image.

        Parameters
        ----------
        participant : str
            A label, with or without ``sub-``.

        Returns
        -------
        nibabel.Nifti1Image, nibabel.Cifti2Image or nibabel.GiftiImage
            Each voxel or vertex has its parcel's ``index``, and 0 outside the parcels. A GIFTI
            image has an array for each hemisphere, the left one first.

        Raises
        ------
        ValueError
            If the study has no such participant.

        See Also
        --------
        parcels : The name and network that go with each ``index``.

        Examples
        --------
        >>> import bidsapp
        >>> import numpy as np
        >>> image = bidsapp.load_results("out").labels("sub-01")
        >>> image.shape
        (8, 8, 6)
        >>> np.unique(image.dataobj).tolist()
        [0, 1, 2, 3, 4, 5, 6]
        """
        subject = str(participant).removeprefix("sub-")
        subjects = self._cohort.subjects
        if subject not in subjects:
            raise UsageError(
                f"There is no participant {participant!r}.{did_you_mean(subject, subjects)} Give "
                f"one of {list_names(subjects)}."
            )
        result = self._cohort.results[subjects.index(subject)]
        images = [nib.load(result.checked(name)) for name in result.summary.parcels.dseg]
        # Only GIFTI has a second file.
        for hemisphere in images[1:]:
            _add_hemisphere(images[0], hemisphere)
        return images[0]

    def _matrices(self, read: Callable[[ParticipantResult], np.ndarray]) -> np.ndarray:
        """Stack the (n_parcels, n_parcels) matrix that `read` returns for each participant."""
        n_parcels = len(self._parcel_names())
        matrices = np.empty((len(self._cohort), n_parcels, n_parcels), np.float32)
        for number, result in enumerate(self._cohort.results):
            matrices[number] = read(result)
        return matrices

    def _parcel_names(self) -> list[str]:
        """Return the names of the parcels, or refuse participants who do not share theirs."""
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

    def _by_parcel(self, values: np.ndarray, parcel_names: list[str]) -> pd.DataFrame:
        """Name the rows and columns of (n_participants, n_parcels) values."""
        people = [result.participant_id for result in self._cohort.results]
        index = pd.Index(people, name="participant_id")
        return pd.DataFrame(values, index=index, columns=parcel_names)


def _commonest_networks(rows: pd.DataFrame) -> pd.Series:
    """Return, by a parcel's `name`, the `network` that most of its rows have."""
    counts = rows.value_counts(["name", "network"])
    commonest_first = counts.index.to_frame(index=False)
    return commonest_first.drop_duplicates("name").set_index("name").network


def _add_hemisphere(image: nib.GiftiImage, hemisphere: nib.GiftiImage) -> None:
    """Give an image the array of another hemisphere, and the labels that only that has."""
    image.add_gifti_data_array(hemisphere.darrays[0])
    known = image.labeltable.get_labels_as_dict()
    for label in hemisphere.labeltable.labels:
        if label.key not in known:
            image.labeltable.labels.append(label)


def load_results(
    output_dir: str | os.PathLike,
    *,
    seg: str | None = None,
    task: str | None = None,
    session: str | None = None,
    space: str | None = None,
) -> Study:
    """Load the participants' results from an output folder of this or any earlier release.

    The selectors are needed only where the folder holds several analyses; the error then lists the
    choices. Each is a label as in the files' names, with or without its key: ``"rest"`` or
    ``"task-rest"``.

    Parameters
    ----------
    output_dir : str or path-like
        The folder that the command wrote, which holds the ``sub-*`` folders.
    seg : str, optional
        The method or the atlas, such as ``"individualYeo17"``. Participants' own parcels cannot be
        set side by side, so by default those are passed over if there are results under an atlas.
    task : str, optional
        The task.
    session : str, optional
        The session. For someone whose sessions were pooled, the connectome is then computed from
        that session's time series, and there are no sizes or effects. By default, each participant
        has their result over all sessions, or else their only one.
    space : str, optional
        The space, as ``--space`` takes it.

    Returns
    -------
    Study
        Everyone's results for one analysis. It reads their data on first use.

    Raises
    ------
    ValueError
        If the selection fits no analysis or several, or if the participants' results differ in
        their atlas, mask, cleaning or contrasts.

    Warns
    -----
    UserWarning
        For differences that can only bias a comparison, such as two repetition times, and for
        results of an earlier release that has a known fault.

    See Also
    --------
    Study : Its tables, arrays and images.
    compare : Test connectomes, sizes or effects against a column of the participants.

    Examples
    --------
    Here the participant level has written ``out`` for eight people, with an atlas of six parcels.

    >>> import bidsapp
    >>> study = bidsapp.load_results("out")
    >>> study
    <Study: 8 participants, seg fixedTruth, task objects, space MNI152NLin2009cAsym>
    >>> study.connectomes.shape
    (8, 6, 6)

    In a folder with several analyses, name one:

    >>> bidsapp.load_results("out", seg="fixedTruth", task="objects").seg
    'fixedTruth'
    """
    # Unlike `Path.resolve`, this follows no links.
    root = Path(os.path.abspath(os.path.expanduser(output_dir)))  # noqa: PTH100, PTH111
    results = select_results(root, {"seg": seg, "task": task, "space": space}, session)
    datasets = Datasets.linked_by(root)
    cohort = pool(results, datasets)

    for message in [*cohort.cautions, *notes_on_faults(cohort.results)]:
        warnings.warn(message, stacklevel=2)
    return Study(cohort, datasets)
