"""An atlas on the data's grid, with what is stored beside it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from bidsapp.bids.atlases.label_images import NEGLIGIBLE, LabelImage
from bidsapp.bids.atlases.labels import Label
from bidsapp.bids.atlases.published import are_outdated, network_in
from bidsapp.bids.names import BidsFile, files_in
from bidsapp.bids.text import read_table, tidy
from bidsapp.errors import DataError
from bidsapp.images.files import matching_sites, open_grid, require_overlap, resampled
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.images.grid import Grid

MOST_PARCELS = 5000


@dataclass(frozen=True)
class Atlas:
    """An atlas on the data's grid.

    Attributes
    ----------
    rows : (n_sites,) array
        Each site's parcel, as a position in `indices` and `names`, or -1.
    sizes : (n_parcels,) array
        How many sites each parcel has, or would have if the data's field of view held all of it.
    networks
        Each parcel's network, where its name or table gives one.
    label_files, covariance_files
        The image of labels, and the table that `covariance` came from, if there is one.
    probability_files
        Maps with one volume for each parcel, in that order, or none.
    sources, later_sources
        The files that bear on it, and those of them that release 0.1.0 did not read.
    """

    rows: np.ndarray
    sizes: np.ndarray
    indices: np.ndarray
    names: list[str]
    networks: list[str | None]
    colours: np.ndarray | None
    covariance: np.ndarray | None
    label_files: tuple[Path, ...]
    covariance_files: list[Path]
    probability_files: tuple[Path, ...]
    sources: list[Path]
    later_sources: list[Path]

    def within(self, sites: np.ndarray) -> "Atlas":
        """Keep only the flagged sites, as if the atlas had no others."""
        rows = np.where(sites, self.rows, -1)
        return replace(self, rows=rows, sizes=np.bincount(rows + 1, None, len(self.names) + 1)[1:])

    def by_network(self) -> "Atlas":
        """Join the parcels of each network, if all are in one and some share it."""
        names = list(dict.fromkeys(filter(None, self.networks)))
        if None in self.networks or len(names) == len(self.names):
            return self
        network_of = np.array([names.index(str(network)) for network in self.networks])
        firsts = np.unique(network_of, return_index=True)[1]
        return replace(
            self,
            rows=np.where(self.rows >= 0, network_of[self.rows], -1).astype(np.int32),
            sizes=np.bincount(network_of, self.sizes),
            indices=np.arange(1, len(names) + 1),
            names=names,
            networks=list(names),
            colours=None if self.colours is None else self.colours[firsts],
            covariance=None,
            probability_files=(),
        )


def _covariance(path: Path, names: list[str]) -> tuple[np.ndarray | None, list[Path]]:
    """Read the matrix that the group level stored for this atlas, if there is one."""
    ours = BidsFile.parse(path)
    shared = ours.entities.keys() - {"hemi", "stat"} if ours else ()
    wanted = {key: ours.entities[key] for key in shared if ours}
    for file in files_in(path.parent) + files_in(path.parent.parent / "func"):
        if wanted and file.entities == wanted | {"stat": "covariance"} and file.extension == ".tsv":
            table = read_table(file.path)
            position = {name: number for number, (name, _) in enumerate(table.written)}
            if len(table) == len(position) and set(names) <= position.keys():
                rows = [position[name] for name in names]
                matrix = np.array([table.numbers(name)[rows] for name in names])
                if np.isfinite(matrix).all():
                    return matrix, [file.path]
            raise DataError(
                f"{file.path} does not match the parcels of {path.name}. Run the group level "
                "with --overwrite, or remove it to do without."
            )
    return None, []


def read_probabilities(paths: Sequence[Path], grid: Grid, sites: np.ndarray) -> sparse.csr_matrix:
    """Return `sites` × parcels, on the file's own scale."""
    source = open_grid(paths)
    matches = matching_sites(source, grid, sites)
    needed, rows = np.unique(np.maximum(matches, 0), return_inverse=True)
    values = np.nan_to_num(source.read(needed), copy=False, posinf=0, neginf=0)
    values[values < NEGLIGIBLE * values.max()] = 0
    return sparse.csr_matrix(
        sparse.diags((matches >= 0).astype(np.float32)) @ sparse.csr_matrix(values)[rows]
    )


def _probabilities_beside(path: Path, n_parcels: int) -> tuple[Path, ...]:
    """Find the probabilities that the group level, or TemplateFlow, keeps beside a dseg."""
    ours = BidsFile.parse(path)
    for file in (
        files_in(path.parent) + files_in(path.parent.parent / "func")
        if ours and ours.suffix == "dseg"
        else ()
    ):
        assert ours
        is_volume = (file.suffix, file.entities) == ("probseg", ours.entities)
        if (
            is_volume or file.entities == {**ours.entities, "stat": "probability"}
        ) and file.extension != ".json":
            paths = with_other_hemisphere(file.path)
            if file.extension != ".tsv" and open_grid(paths).n_volumes == n_parcels:
                return paths
    return ()


def _refuse_several_atlases(path: Path, maps: sparse.csr_matrix) -> None:
    """Some atlases come as a stack of label maps, one for each scale."""
    totals = np.asarray(maps.sum(axis=1))[maps.getnnz(axis=1) > 0]
    # Each label map fills the brain with whole numbers. Probabilities that do so have one sum.
    fills = maps.nnz > 0.9 * len(totals) * maps.shape[1] and not np.any(maps.data % 1)
    if (fills and totals.std() > 0.1 * totals.mean()) or re.search(r"\.d?label\.", path.name):
        raise DataError(
            f"{path} holds {maps.shape[1]} maps of labels. Save the one that you want as a file "
            "of its own, with nilearn's index_img or with wb_command."
        )


def _whole_sizes(
    labels: np.ndarray, source: Grid, values: np.ndarray, grid: Grid, indices: np.ndarray
) -> np.ndarray:
    """Count each label's `values` on `grid`, and allow for its `labels` that lie beyond that."""

    def counts(numbers: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(indices, numbers[numbers > 0]), minlength=len(indices))

    # Vertices sample a volume, and a missing hemisphere was never to be scanned.
    if source.kind != grid.kind or grid.kind == "surface":
        return counts(values).astype(float)
    labelled = np.flatnonzero(labels)
    in_view = labelled[matching_sites(grid, source, labelled) >= 0]
    return counts(values) * counts(labels) / np.maximum(counts(labels[in_view]), 1)


def place_atlas(image: LabelImage, grid: Grid, sites: np.ndarray, notes: list[str]) -> Atlas:
    """Lay an atlas on the data at `sites`, and add to `notes` what was assumed."""
    source, labels, legend, indices = image.source, image.labels, image.legend, image.indices
    paths, path = source.paths, source.paths[0]
    if source.n_volumes > 1:
        _refuse_several_atlases(path, read_probabilities(paths, grid, sites))
    values = resampled(labels, source, grid)
    require_overlap(values[sites], source, grid)
    if len(indices) > MOST_PARCELS:
        raise DataError(
            f"{path} has {len(indices):,} labels; the limit is {MOST_PARCELS:,}. Give an image of "
            "parcels' labels, not one of intensities."
        )

    entries = [legend.get(index, Label("")) for index in indices.tolist()]
    if n_unnamed := sum(not entry.name for entry in entries):
        notes.append(
            f"{n_unnamed} labels of {path.name} have no name in it or in a table beside it, and "
            "are named by number."
        )
    if are_outdated(entry.name for entry in entries):
        notes.append(
            f"The names of {path.name} are from before Schaefer's correction of September 2019, as "
            "TemplateFlow's are for volumes. The boundaries are right, but some parcels have the "
            "wrong name or network. For the right ones, give the path of the file from nilearn's "
            "fetch_atlas_schaefer_2018."
        )
    counts = Counter(entry.name for entry in entries)
    names = [
        tidy(entry.name) + f"_{index}" * (counts[entry.name] > 1)
        if entry.name
        else f"parcel{index:03d}"
        for entry, index in zip(entries, indices, strict=True)
    ]
    rgb = [entry.colour for entry in entries]
    covariance, matrix_files = _covariance(path, names)
    maps = paths if source.n_volumes > 1 else _probabilities_beside(path, len(indices))
    # Release 0.1.0 read only these tables, and 0.2.0 may have chosen one that is now passed over.
    # Their results count as finished only while all that they read is still a source.
    plain = [one.with_name(one.name.partition(".")[0] + ".tsv") for one in paths]
    earlier = [*image.candidates, *filter(Path.is_file, plain)]
    sources = list(dict.fromkeys([*paths, *image.tables, *matrix_files, *maps, *earlier]))
    known = {*paths, *matrix_files, *(one for one in plain if one in image.tables)}
    return Atlas(
        rows=np.where(values > 0, np.searchsorted(indices, values), -1).astype(np.int32),
        sizes=_whole_sizes(labels, source, values, grid, indices),
        indices=indices,
        names=names,
        networks=[entry.network or network_in(entry.name) for entry in entries],
        colours=None if None in rgb else np.clip(np.array(rgb), 0, 1),
        covariance=covariance,
        label_files=paths,
        covariance_files=matrix_files,
        probability_files=maps,
        sources=sources,
        later_sources=[one for one in sources if one not in known],
    )
