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

# An image with more labels than this is taken to hold intensities.
MOST_PARCELS = 5000
# Maps of labels each fill the brain: over this share of their values are not 0.
_FILLED_SHARE = 0.9
# Probabilities have one sum at every site. Sums with a higher SD, over their mean, are of labels.
_MOST_VARIATION_OF_SUMS = 0.1


@dataclass(frozen=True)
class Atlas:
    """An atlas on the data's grid.

    Attributes
    ----------
    rows : (n_sites,) array
        Each site's parcel, as a position in `indices` and `names`, or -1.
    sizes : (n_parcels,) array
        How many sites each parcel has, or would have if the data's field of view held all of it.
    indices : (n_parcels,) array
        Each parcel's label, in ascending order.
    names
        Each parcel's name. One that several parcels share ends in the label.
    networks
        Each parcel's network, where its name or table gives one.
    colours : (n_parcels, 3) array or None
        RGB from 0 to 1, if every parcel has a colour.
    covariance : (n_parcels, n_parcels) array or None
        The matrix that the group level stored with the atlas.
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
        """Keep only the sites that the (n_sites,) mask flags, as if the atlas had no others."""
        rows = np.where(sites, self.rows, -1)
        sizes = np.bincount(rows[rows >= 0], minlength=len(self.names))
        return replace(self, rows=rows, sizes=sizes)

    def by_network(self) -> "Atlas":
        """Join the parcels of each network, if all are in one and some share it."""
        names = list(dict.fromkeys(filter(None, self.networks)))
        if None in self.networks or len(names) == len(self.names):
            return self
        network_of_parcel = np.array([names.index(str(network)) for network in self.networks])
        rows = np.where(self.rows >= 0, network_of_parcel[self.rows], -1)
        colours = None
        if self.colours is not None:
            _, first_parcels = np.unique(network_of_parcel, return_index=True)
            colours = self.colours[first_parcels]
        return replace(
            self,
            rows=rows.astype(np.int32),
            sizes=np.bincount(network_of_parcel, weights=self.sizes),
            indices=np.arange(1, len(names) + 1),
            names=names,
            networks=list(names),
            colours=colours,
            covariance=None,
            probability_files=(),
        )


def _files_near(path: Path) -> list[BidsFile]:
    """List an atlas's folder, and then `func`: a dseg on surfaces lies apart from that, in anat."""
    return files_in(path.parent) + files_in(path.parent.parent / "func")


def _covariance_file(path: Path) -> Path | None:
    """Find the table of covariances that the group level stored for the atlas at `path`."""
    atlas_file = BidsFile.parse(path)
    if atlas_file is None:
        return None
    entities = {
        key: value for key, value in atlas_file.entities.items() if key not in ("hemi", "stat")
    }
    if not entities:
        return None
    for file in _files_near(path):
        if file.entities == entities | {"stat": "covariance"} and file.extension == ".tsv":
            return file.path
    return None


def _read_covariance(table_path: Path, atlas_path: Path, names: list[str]) -> np.ndarray:
    """Return the (n_parcels, n_parcels) matrix of a table, in the order of the parcels' `names`."""
    table = read_table(table_path)
    # The rows have no names, and are in the order of the columns.
    position = {heading: number for number, (heading, _) in enumerate(table.written)}
    if len(table) == len(position) and set(names) <= position.keys():
        rows = [position[name] for name in names]
        matrix = np.array([table.numbers(name)[rows] for name in names])
        if np.isfinite(matrix).all():
            return matrix
    raise DataError(
        f"{table_path} does not match the parcels of {atlas_path.name}. Run the group level "
        "with --overwrite, or remove it to do without."
    )


def read_probabilities(paths: Sequence[Path], grid: Grid, sites: np.ndarray) -> sparse.csr_matrix:
    """Read an atlas's maps of probabilities at some of the data's sites.

    Parameters
    ----------
    paths
        An image with one map for each parcel: one file, or one for each hemisphere.
    grid
        The data's grid.
    sites : (n_nodes,) array
        Sites of `grid`, in ascending order.

    Returns
    -------
    (n_nodes, n_parcels) sparse matrix
        On the file's own scale, with 0 for negligible values and at sites that the file lacks.
    """
    source = open_grid(paths)
    matches = matching_sites(source, grid, sites)
    # A site without a match reads the file's first, and is cleared below.
    source_sites, rows = np.unique(np.maximum(matches, 0), return_inverse=True)
    values = np.nan_to_num(source.read(source_sites), copy=False, posinf=0, neginf=0)
    values[values < NEGLIGIBLE * values.max()] = 0
    at_sites = sparse.csr_matrix(values)[rows]
    is_matched = sparse.diags((matches >= 0).astype(np.float32))
    return sparse.csr_matrix(is_matched @ at_sites)


def _probabilities_beside(path: Path, n_parcels: int) -> tuple[Path, ...]:
    """Find the probabilities that the group level, or TemplateFlow, keeps beside a dseg."""
    dseg = BidsFile.parse(path)
    if dseg is None or dseg.suffix != "dseg":
        return ()
    for file in _files_near(path):
        is_probseg = file.suffix == "probseg" and file.entities == dseg.entities
        is_statmap = file.entities == {**dseg.entities, "stat": "probability"}
        if not (is_probseg or is_statmap) or file.extension == ".json":
            continue
        paths = with_other_hemisphere(file.path)
        if file.extension != ".tsv" and open_grid(paths).n_volumes == n_parcels:
            return paths
    return ()


def _look_like_labels(maps: sparse.csr_matrix) -> bool:
    """Tell whether (n_nodes, n_maps) values are maps of labels, rather than of probabilities."""
    is_covered = maps.getnnz(axis=1) > 0
    sums = np.asarray(maps.sum(axis=1))[is_covered]
    fill_the_brain = maps.nnz > _FILLED_SHARE * len(sums) * maps.shape[1]
    if not fill_the_brain or np.any(maps.data % 1):
        return False
    return sums.std() > _MOST_VARIATION_OF_SUMS * sums.mean()


def _refuse_several_atlases(path: Path, maps: sparse.csr_matrix) -> None:
    """Refuse (n_nodes, n_maps) values that are a stack of label maps, one for each scale."""
    if _look_like_labels(maps) or re.search(r"\.d?label\.", path.name):
        raise DataError(
            f"{path} holds {maps.shape[1]} maps of labels. Save the one that you want as a file "
            "of its own, with nilearn's index_img or with wb_command."
        )


def _whole_sizes(
    image: LabelImage, indices: np.ndarray, grid: Grid, grid_labels: np.ndarray
) -> np.ndarray:
    """Return how many sites of `grid` each parcel would have, were all of it in the field of view.

    That is its size on `grid`, divided by the share of its sites in the `image` that are in view.
    `indices` are the (n_parcels,) labels, and `grid_labels` has one for each site of `grid`.
    """

    def sizes_in(labels: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(indices, labels[labels > 0])
        return np.bincount(rows, minlength=len(indices))

    on_grid = sizes_in(grid_labels)
    # Vertices sample a volume, and a missing hemisphere was never to be scanned.
    if image.source.kind != grid.kind or grid.kind == "surface":
        return on_grid.astype(float)
    labelled = np.flatnonzero(image.labels)
    is_in_view = matching_sites(grid, image.source, labelled) >= 0
    in_view = sizes_in(image.labels[labelled[is_in_view]])
    return on_grid * sizes_in(image.labels) / np.maximum(in_view, 1)


def _parcel_names(
    path: Path, entries: list[Label], indices: np.ndarray, notes: list[str]
) -> list[str]:
    """Name the parcels, whose (n_parcels,) labels are `indices`, and note any doubtful names."""
    n_unnamed = sum(not entry.name for entry in entries)
    if n_unnamed:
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
    names = []
    for entry, index in zip(entries, indices, strict=True):
        if not entry.name:
            names.append(f"parcel{index:03d}")
        elif counts[entry.name] > 1:
            names.append(f"{tidy(entry.name)}_{index}")
        else:
            names.append(tidy(entry.name))
    return names


def _parcel_colours(entries: list[Label]) -> np.ndarray | None:
    """Return (n_parcels, 3) RGB from 0 to 1, or None if any parcel has no colour."""
    colours = [entry.colour for entry in entries]
    if None in colours:
        return None
    return np.clip(np.array(colours), 0, 1)


def _sources(
    image: LabelImage, covariance_files: list[Path], probability_files: tuple[Path, ...]
) -> tuple[list[Path], list[Path]]:
    """Return an `Atlas`'s `sources` and `later_sources`."""
    paths = image.source.paths
    # Release 0.1.0 read only these tables, and 0.2.0 may have chosen one that is passed over here.
    # Their results count as finished only while all that they read is still a source.
    same_name_tables = [path.with_name(path.name.partition(".")[0] + ".tsv") for path in paths]
    read_by_releases = [*image.candidates, *filter(Path.is_file, same_name_tables)]
    files = [*paths, *image.tables, *covariance_files, *probability_files, *read_by_releases]
    sources = list(dict.fromkeys(files))

    read_by_first_release = {*paths, *covariance_files}
    read_by_first_release.update(table for table in same_name_tables if table in image.tables)
    later_sources = [path for path in sources if path not in read_by_first_release]
    return sources, later_sources


def place_atlas(image: LabelImage, grid: Grid, sites: np.ndarray, notes: list[str]) -> Atlas:
    """Lay an atlas on the data's grid, and gather what is stored beside it.

    Parameters
    ----------
    image
        The atlas on its own grid.
    grid
        The data's grid. Each of its sites takes the label of the same vertex or nearest voxel.
    sites : (n_nodes,) array
        The sites that are analysed, in ascending order. The atlas must label some of them.
    notes
        Is told what was assumed.
    """
    source = image.source
    path = source.paths[0]
    indices = image.indices
    are_maps = source.n_volumes > 1
    if are_maps:
        _refuse_several_atlases(path, read_probabilities(source.paths, grid, sites))
    grid_labels = resampled(image.labels, source, grid)
    require_overlap(grid_labels[sites], source, grid)
    if len(indices) > MOST_PARCELS:
        raise DataError(
            f"{path} has {len(indices):,} labels; the limit is {MOST_PARCELS:,}. Give an image of "
            "parcels' labels, not one of intensities."
        )

    entries = [image.legend.get(index, Label("")) for index in indices.tolist()]
    names = _parcel_names(path, entries, indices, notes)
    covariance = None
    covariance_files = []
    if table_path := _covariance_file(path):
        covariance = _read_covariance(table_path, path, names)
        covariance_files.append(table_path)
    probability_files = source.paths
    if not are_maps:
        probability_files = _probabilities_beside(path, len(indices))
    sources, later_sources = _sources(image, covariance_files, probability_files)
    rows = np.where(grid_labels > 0, np.searchsorted(indices, grid_labels), -1).astype(np.int32)
    return Atlas(
        rows=rows,
        sizes=_whole_sizes(image, indices, grid, grid_labels),
        indices=indices,
        names=names,
        networks=[entry.network or network_in(entry.name) for entry in entries],
        colours=_parcel_colours(entries),
        covariance=covariance,
        label_files=source.paths,
        covariance_files=covariance_files,
        probability_files=probability_files,
        sources=sources,
        later_sources=later_sources,
    )
