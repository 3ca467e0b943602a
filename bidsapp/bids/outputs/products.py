"""Naming a result's files, encoding them, and giving each its sidecar."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bidsapp.bids.names import Entities, file_stem, folder_of
from bidsapp.bids.outputs.tables import table_bytes
from bidsapp.bids.outputs.writing import json_bytes
from bidsapp.images.grid import Grid, LabelTable

# The fields of a JSON sidecar.
Metadata = Mapping[str, object]

# What `--outputs essential` leaves out. No later step reads these, and the page has their gist.
_DIAGNOSTICS = {
    "agreement", "blockmean", "confidence", "convergence", "design", "dice", "effectprediction",
    "lifetime", "noise", "pairedtest", "pearsoncorrelation", "posterior", "posteriorlower",
    "posteriorupper", "scales", "signal", "stability", "trace", "variability",
}  # fmt: skip
# Files whose names differ only in these entities are one family, and get identical sidecars.
_WITHIN_FAMILY = ("stat", "contrast", "desc", "hemi")


class StagedOutputs:
    """Stages the files of one result, by calling `write` with each one's path and content.

    The methods return the files' paths in the output folder, as a record lists them.

    pybids ignores `stat` and `contrast`, and applies a sidecar without `desc` to files with one.
    So files that it cannot tell apart get identical sidecars, which describe each of them under
    `Statistics`, `Contrasts` and `Arms`.

    Parameters
    ----------
    write
        Takes a path within the output folder, and the file's content.
    entities
        The entities that all the result's files have.
    grid
        The grid that images are written on.
    sites : (n_nodes,) array
        The site of each node on `grid`, in ascending order.
    only_essential
        Whether to leave out the diagnostic files. Their paths are returned all the same.
    """

    def __init__(
        self,
        write: Callable[[Path, bytes], None],
        entities: Entities,
        grid: Grid,
        sites: np.ndarray,
        only_essential: bool,
    ) -> None:
        self.only_essential = only_essential
        self.entities = entities
        self.grid = grid
        self.sites = sites
        self._write = write
        self._sidecars: dict[tuple, set[Path]] = defaultdict(set)
        self._metadata: dict[tuple, dict[str, Any]] = defaultdict(dict)

    def _stage(
        self, content: bytes, suffix: str, extension: str, extra: Entities, metadata: Metadata
    ) -> str:
        """Write a file with the `extra` entities, and keep its `metadata` for `stage_sidecars`."""
        entities = {**self.entities, **extra}
        datatype = "func"
        if suffix == "dseg" and self.grid.kind != "volume":
            datatype = "anat"
        stem = folder_of(entities, datatype) / f"{file_stem(entities)}_{suffix}"
        path = f"{stem.as_posix()}{extension}"
        statistic = extra.get("stat") or extra.get("desc")
        if self.only_essential and statistic in _DIAGNOSTICS:
            return path
        self._write(Path(path), content)

        family_entities = entities | dict.fromkeys(_WITHIN_FAMILY)
        family = (suffix, file_stem(family_entities))
        self._sidecars[family].add(Path(f"{stem}.json"))
        family_metadata = self._metadata[family]
        for key, value in metadata.items():
            if isinstance(value, dict):
                family_metadata[key] = family_metadata.get(key, {}) | value
            else:
                family_metadata[key] = value
        return path

    def segmentation(
        self, labels: np.ndarray, legend: LabelTable, table: pd.DataFrame, metadata: Metadata
    ) -> list[str]:
        """Stage the dseg and its table, for each hemisphere if the format needs that.

        Parameters
        ----------
        labels : (n_nodes,) array
            Each node's parcel, as a row of `legend` and of `table`.
        legend
            The index, name and colour that each parcel has in the image.
        table
            A row for each parcel. A hemisphere's file lists only the parcels that it has.
        metadata
            Fields for the sidecar.

        Returns
        -------
        The paths of the images.
        """
        indices = self.grid.spread(self.sites, legend.indices[labels])
        labels_by_hemi = {}
        for structure, nodes, _ in self.grid.split(self.sites):
            labels_by_hemi[getattr(structure, "hemi", None)] = labels[nodes]
        extension = self.grid.label_extension
        paths = []
        for hemi, content in self.grid.encode_labels(indices, legend).items():
            paths.append(self._stage(content, "dseg", extension, {"hemi": hemi}, metadata))
            rows = table
            if hemi:
                # A hemisphere may have no nodes.
                hemi_labels = labels_by_hemi.get(hemi, labels[:0])
                rows = table.iloc[np.unique(hemi_labels)]
            self._stage(table_bytes(rows), "dseg", ".tsv", {"hemi": hemi}, {})
        return paths

    def maps(
        self,
        values: np.ndarray,
        stat: str,
        description: str | None,
        metadata: Metadata | None = None,
        **extra: str,
    ) -> list[str]:
        """Stage a statmap, with 0 at the sites that are no nodes.

        Parameters
        ----------
        values : (n_nodes,) or (n_nodes, n_maps) array
            What the image holds.
        stat
            The label of the `stat` entity.
        description
            What the sidecar says of `stat`. Give None where the `metadata` have it, as other maps
            have the same `stat`.
        metadata
            Further fields for the sidecar.
        **extra
            Further entities for the name.
        """
        values = values.reshape(len(values), -1)
        names = [f"{stat} {number}" for number in range(1, values.shape[1] + 1)]
        files = self.grid.encode_maps(self.grid.spread(self.sites, values), names)
        metadata = metadata or {}
        if description:
            metadata = {"Statistics": {stat: description}, **metadata}
        extension = self.grid.map_extension
        paths = []
        for hemi, content in files.items():
            entities = {**extra, "stat": stat, "hemi": hemi}
            paths.append(self._stage(content, "statmap", extension, entities, metadata))
        return paths

    def probabilities(self, values: np.ndarray, name: str, description: str) -> None:
        """Stage a probseg, or a statmap on surfaces, where BIDS has no probseg.

        Parameters
        ----------
        values : (n_nodes,) array
            From 0 to 1.
        name
            The probseg's `desc`, or the statmap's `stat`.
        description
            What the sidecar says of it.
        """
        if self.grid.kind != "volume":
            self.maps(values, name, description)
            return
        files = self.grid.encode_maps(self.grid.spread(self.sites, values[:, None]), [name])
        metadata = {"Statistics": {name: description}}
        # A volume is one file, of no hemisphere.
        self._stage(files[None], "probseg", ".nii.gz", {"desc": name}, metadata)

    def parcel_probabilities(self, values: sparse.csr_matrix, names: Sequence[str]) -> None:
        """Stage the probseg that goes with the dseg, or a statmap on surfaces.

        `values` is (n_nodes, n_parcels), and `names` has the name of each of its columns.
        """
        entries = values.tocoo()
        by_site = sparse.csc_matrix(
            (entries.data, (self.sites[entries.row], entries.col)),
            shape=(self.grid.n_sites, values.shape[1]),
        )
        description = "Each parcel's probability, in the order of the dseg's table."
        metadata = {"Statistics": {"probability": description}, "LabelMap": list(names)}
        for hemi, content in self.grid.encode_probabilities(by_site, names).items():
            if self.grid.kind == "volume":
                self._stage(content, "probseg", ".nii.gz", {}, metadata)
            else:
                entities = {"stat": "probability", "hemi": hemi}
                self._stage(content, "statmap", self.grid.map_extension, entities, metadata)

    def table(
        self,
        table: Any,
        stat: str,
        description: str,
        suffix: str = "metrics",
        metadata: Metadata | None = None,
        extra: Entities | None = None,
    ) -> str:
        """Stage a TSV.

        Parameters
        ----------
        table
            Rows or columns, in any form that `pandas.DataFrame` takes.
        stat, description
            The label of the `stat` entity, and what the sidecar says of it.
        suffix
            The name's BIDS suffix.
        metadata, extra
            Further fields for the sidecar, and further entities for the name.
        """
        metadata = {"Statistics": {stat: description}, **(metadata or {})}
        entities = {**(extra or {}), "stat": stat}
        content = table_bytes(pd.DataFrame(table))
        return self._stage(content, suffix, ".tsv", entities, metadata)

    def matrix(
        self,
        matrix: np.ndarray,
        names: Sequence[str],
        stat: str,
        description: str,
        metadata: Metadata | None = None,
        extra: Entities | None = None,
    ) -> str:
        """Stage a relmat.

        Parameters
        ----------
        matrix : (n_parcels, n_parcels) array
            Its rows are in the order of its columns, and are written without names.
        names
            The heading of each column.
        stat, description, metadata, extra
            As in `table`.
        """
        table = pd.DataFrame(matrix, columns=list(names))
        return self.table(table, stat, description, "relmat", metadata, extra)

    def figure(self, name: str, content: bytes, extension: str = ".png") -> str:
        """Stage a figure's `content` in the participant's or the template's `figures` folder.

        Its file's name ends in `name` and `extension`. It has no sidecar.
        """
        top_folder = folder_of(self.entities, "func").parts[0]
        path = Path(top_folder, "figures", f"{file_stem(self.entities)}_{name}{extension}")
        self._write(path, content)
        return path.as_posix()

    def stage_sidecars(self, common: Metadata, under: str | None = None) -> None:
        """Stage the sidecars of all the files that were staged.

        Parameters
        ----------
        common
            The fields that every sidecar has.
        under
            A key to put all the fields under. pybids merges the sidecars of results that differ
            only in `contrast`, so each of those needs a key of its own.
        """
        for family, paths in self._sidecars.items():
            content = {**common, **self._metadata[family]}
            if under:
                content = {under: content}
            for path in paths:
                self._write(path, json_bytes(content))
