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


class StagedOutputs:
    """Stages the files of one result, by calling `write` with each one's path and content.

    The methods return the files' paths in the output folder, as a record lists them.

    pybids ignores `stat` and `contrast`, and applies a sidecar without `desc` to files with one.
    So files that it cannot tell apart get identical sidecars, which describe each of them under
    `Statistics`, `Contrasts` and `Arms`.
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
        entities = {**self.entities, **extra}
        on_surface = suffix == "dseg" and self.grid.kind != "volume"
        stem = (
            folder_of(entities, "anat" if on_surface else "func")
            / f"{file_stem(entities)}_{suffix}"
        )
        if self.only_essential and (extra.get("stat") or extra.get("desc")) in _DIAGNOSTICS:
            return f"{stem.as_posix()}{extension}"
        self._write(Path(f"{stem}{extension}"), content)
        alike = dict.fromkeys(("stat", "contrast", "desc", "hemi"))
        family = (suffix, file_stem(entities | alike))
        self._sidecars[family].add(Path(f"{stem}.json"))
        for key, value in metadata.items():
            known = self._metadata[family].get(key, {})
            self._metadata[family][key] = known | value if isinstance(value, dict) else value
        return f"{stem.as_posix()}{extension}"

    def segmentation(
        self, labels: np.ndarray, legend: LabelTable, table: pd.DataFrame, metadata: Metadata
    ) -> list[str]:
        """Stage the dseg and its table. `labels` are rows of `legend` and of `table`."""
        indices = self.grid.spread(self.sites, legend.indices[labels])
        rows = {
            getattr(part, "hemi", None): labels[at] for part, at, _ in self.grid.split(self.sites)
        }
        paths = []
        for hemi, content in self.grid.encode_labels(indices, legend).items():
            paths.append(
                self._stage(content, "dseg", self.grid.label_extension, {"hemi": hemi}, metadata)
            )
            own = table.iloc[np.unique(rows.get(hemi, labels[:0]))] if hemi else table
            self._stage(table_bytes(own), "dseg", ".tsv", {"hemi": hemi}, {})
        return paths

    def maps(
        self,
        values: np.ndarray,
        stat: str,
        description: str | None,
        metadata: Metadata | None = None,
        **extra: str,
    ) -> list[str]:
        """Stage one value per node, or a nodes × maps array.

        Give no `description` where the `metadata` have it, as other maps have the same `stat`.
        """
        values = values.reshape(len(values), -1)
        names: Sequence[str] = [f"{stat} {n + 1}" for n in range(values.shape[1])]
        files = self.grid.encode_maps(self.grid.spread(self.sites, values), names)
        metadata = metadata or {}
        if description:
            metadata = {"Statistics": {stat: description}, **metadata}
        extension = self.grid.map_extension
        return [
            self._stage(
                content, "statmap", extension, {**extra, "stat": stat, "hemi": hemi}, metadata
            )
            for hemi, content in files.items()
        ]

    def probabilities(self, values: np.ndarray, name: str, description: str) -> None:
        """Stage a probseg, or a statmap on surfaces, where BIDS has no probseg."""
        if self.grid.kind != "volume":
            self.maps(values, name, description)
            return
        content = self.grid.encode_maps(self.grid.spread(self.sites, values[:, None]), [name])[None]
        self._stage(
            content, "probseg", ".nii.gz", {"desc": name}, {"Statistics": {name: description}}
        )

    def parcel_probabilities(self, values: sparse.csr_matrix, names: Sequence[str]) -> None:
        """Stage nodes × parcels: the probseg that goes with the dseg, or a statmap on surfaces."""
        entries = values.tocoo()
        shape = self.grid.n_sites, values.shape[1]
        everywhere = sparse.csc_matrix(
            (entries.data, (self.sites[entries.row], entries.col)), shape
        )
        metadata = {
            "Statistics": {
                "probability": "Each parcel's probability, in the order of the dseg's table."
            },
            "LabelMap": list(names),
        }
        for hemi, content in self.grid.encode_probabilities(everywhere, names).items():
            if self.grid.kind == "volume":
                self._stage(content, "probseg", ".nii.gz", {}, metadata)
            else:
                self._stage(
                    content,
                    "statmap",
                    self.grid.map_extension,
                    {"stat": "probability", "hemi": hemi},
                    metadata,
                )

    def table(
        self,
        table: Any,
        stat: str,
        description: str,
        suffix: str = "metrics",
        metadata: Metadata | None = None,
        extra: Entities | None = None,
    ) -> str:
        """Stage rows or columns as a TSV."""
        metadata = {"Statistics": {stat: description}, **(metadata or {})}
        content = table_bytes(pd.DataFrame(table))
        return self._stage(content, suffix, ".tsv", {**(extra or {}), "stat": stat}, metadata)

    def matrix(
        self,
        matrix: np.ndarray,
        names: Sequence[str],
        stat: str,
        description: str,
        metadata: Metadata | None = None,
        extra: Entities | None = None,
    ) -> str:
        """Stage parcels × parcels, whose rows are in the order of the columns' `names`."""
        table = pd.DataFrame(matrix, columns=list(names))
        return self.table(table, stat, description, "relmat", metadata, extra)

    def figure(self, name: str, content: bytes, extension: str = ".png") -> str:
        top = folder_of(self.entities, "func").parts[0]
        path = Path(top, "figures", f"{file_stem(self.entities)}_{name}{extension}")
        self._write(path, content)
        return path.as_posix()

    def stage_sidecars(self, common: Metadata, under: str | None = None) -> None:
        """pybids merges the sidecars of results that differ only in `contrast`: each has a key."""
        for family, paths in self._sidecars.items():
            content = {**common, **self._metadata[family]}
            for path in paths:
                self._write(path, json_bytes({under: content} if under else content))
