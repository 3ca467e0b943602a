"""An atlas as its files hold it: labels on their own grid, and a legend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp.bids.atlases.labels import Label, Legend, is_background, shifted
from bidsapp.bids.atlases.legends import find_legend
from bidsapp.bids.atlases.published import is_network, on_the_right
from bidsapp.errors import DataError
from bidsapp.images.files import open_grid, read_map
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.images.grid import Grid
from bidsapp.images.meshes import FSAVERAGES
from bidsapp.images.structures import Vertices, Voxels

# Scaling to and from integers leaves labels this far from whole numbers; interpolation, further.
_ROUNDING = 0.1
# Probabilities under this share of the highest are interpolation's ripples.
NEGLIGIBLE = 1e-3
# Images are read as float32, which holds whole numbers up to here.
_HIGHEST_LABEL = 2**24
# One hemisphere spills a little over the midline, but not by this share of its voxels.
_MOST_SPILT = 0.25


@dataclass(frozen=True)
class LabelImage:
    """An atlas on its own grid.

    Attributes
    ----------
    source
        The grid of its file, or of one file for each hemisphere. Several volumes are maps of
        probabilities, one for each parcel.
    labels : (n_sites,) array
        The label of each site of `source`, and 0 for none.
    legend
        What is known of each label. It may lack some, and have some that are not in use.
    tables
        The files that gave the `legend`.
    candidates
        The tables that the file's name speaks for, whether or not they were used.
    """

    source: Grid
    labels: np.ndarray
    legend: Legend
    tables: tuple[Path, ...] = ()
    candidates: tuple[Path, ...] = ()

    @property
    def indices(self) -> np.ndarray:
        """Return the (n_parcels,) labels in ascending order. Each map has one, even if unused."""
        return _labels_in_use(self.labels, self.source)

    def relabelled(self, numbers: dict[int, int], legend: Legend) -> "LabelImage":
        """Give each label the one that `numbers` has for it, or else 0; `legend` is of the new."""
        old_labels, rows = np.unique(self.labels, return_inverse=True)
        new_labels = np.array([numbers.get(label, 0) for label in old_labels.tolist()])
        return replace(self, labels=new_labels[rows], legend=legend)

    def in_legend_order(self) -> "LabelImage":
        """Number the labels in use from 1: those of the legend in its order, and then the rest."""
        in_use = set(self.indices.tolist())
        named = [index for index in self.legend if index in in_use]
        unnamed = sorted(in_use - self.legend.keys())
        numbers = {index: number for number, index in enumerate(named + unnamed, 1)}
        legend = {numbers[index]: self.legend[index] for index in named}
        return self.relabelled(numbers, legend)

    def on_first_vertices(self, grid: Grid) -> "LabelImage":
        """Cut fsaverage down to the coarser one of `grid`, whose vertices are its first.

        Any other atlas is returned as it is.
        """
        hemispheres = [part for part in self.source.structures if isinstance(part, Vertices)]
        atlas_sizes = {len(part) for part in hemispheres}
        data_sizes = {part.n_vertices for part in grid.structures if isinstance(part, Vertices)}
        if not atlas_sizes or not data_sizes or self.source.n_volumes > 1:
            return self
        n_vertices = max(data_sizes)
        are_fsaverages = (atlas_sizes | data_sizes) <= FSAVERAGES.keys()
        if not are_fsaverages or n_vertices >= min(atlas_sizes):
            return self
        structures = tuple(Vertices(part.hemi, n_vertices) for part in hemispheres)
        by_hemisphere = self.labels.reshape(len(hemispheres), -1)
        labels = by_hemisphere[:, :n_vertices].ravel()
        return replace(self, source=replace(self.source, structures=structures), labels=labels)


def _labels_in_use(labels: np.ndarray, source: Grid) -> np.ndarray:
    """Return the sorted values over 0 of (n_sites,) `labels`, or a number for each of the maps."""
    if source.n_volumes > 1:
        return np.arange(1, source.n_volumes + 1)
    return np.unique(labels[labels > 0])


def _counted_from_one(
    labels: np.ndarray, legends: Sequence[Legend], path: Path, notes: list[str]
) -> list[Legend]:
    """Deal with tables that give 0, which is outside every parcel, a parcel's name.

    If the (n_sites,) `labels` go one higher than the `legends`, these are shifted up by one.
    """
    first = legends[0]
    if 0 not in first or is_background(first[0].name):
        return list(legends)
    last_named = max(max(legend) for legend in legends if legend)
    if labels.max() == last_named + 1:
        notes.append(f"The names of {path.name} count from 0, and were given to its labels from 1.")
        return [shifted(legend, 1) for legend in legends]
    notes.append(f"Label 0 of {path.name}, {first[0].name!r}, was taken to be outside the atlas.")
    return list(legends)


def _whole_labels(source: Grid) -> np.ndarray:
    """Read the (n_sites,) labels of a file of one map, with 0 for negative values."""
    values = read_map(source)
    labels = np.round(values)
    if np.abs(values - labels).max() > _ROUNDING:
        least_whole = values[np.abs(values - labels).argmax()]
        raise DataError(
            f"{source.paths[0]} is not a label image: it has values such as {least_whole:g}. Give "
            "whole numbers from 1, with 0 outside; resample labels by nearest neighbour."
        )
    return np.maximum(labels, 0).astype(np.int64)


def _likeliest_labels(source: Grid) -> np.ndarray:
    """Number each site by its highest map, from 1, with 0 where all are negligible."""
    labels = np.zeros(source.n_sites, np.int64)
    highest = np.zeros(source.n_sites)
    first_label = 1
    # Each block is (n_sites, some of the maps).
    for block in source.blocks(np.arange(source.n_sites)):
        block = np.nan_to_num(block, posinf=0, neginf=0)
        block_highest = block.max(axis=1)
        labels = np.where(block_highest > highest, first_label + block.argmax(axis=1), labels)
        highest = np.maximum(highest, block_highest)
        first_label += block.shape[1]
    labels[highest < NEGLIGIBLE * highest.max()] = 0
    return labels


def _by_file(labels: np.ndarray, source: Grid) -> list[np.ndarray]:
    """Split (n_sites,) `labels` into a view for each of the source's files."""
    if len(source.paths) == 2:
        return np.split(labels, [len(source.structures[0])])
    return [labels]


def _clear_background(labels: np.ndarray, source: Grid, legends: list[Legend]) -> None:
    """Set to 0, in place, the (n_sites,) `labels` that their file's legend names as background."""
    for file_labels, legend in zip(_by_file(labels, source), legends, strict=True):
        background = [index for index, label in legend.items() if is_background(label.name)]
        file_labels[np.isin(file_labels, background)] = 0


def _names_of(indices: list[int], legend: Legend) -> list[str | None]:
    return [legend[index].name if index in legend else None for index in indices]


def _span_both_hemispheres(shared: list[int], legends: list[Legend], has_table: bool) -> bool:
    """Tell whether each of the labels that both hemispheres use is one region.

    Networks span both hemispheres. Parcels keep to their side, unless a table lists them once.
    """
    left_names = _names_of(shared, legends[0])
    if left_names != _names_of(shared, legends[1]):
        return False
    return has_table or all(name and is_network(name) for name in left_names)


def _join_hemispheres(
    labels: np.ndarray, source: Grid, legends: list[Legend], has_table: bool, notes: list[str]
) -> Legend:
    """Return one legend for the files of two hemispheres.

    Where they use one number for two parcels, the right's (n_sites,) `labels` shift in place.
    """
    name = source.paths[0].name
    left, right = _by_file(labels, source)
    left_legend, right_legend = legends
    shared = [index for index in np.intersect1d(left, right).tolist() if index != 0]
    if shared and not _span_both_hemispheres(shared, legends, has_table):
        shift = int(left.max())
        right[right > 0] += shift
        notes.append(
            f"Both hemispheres of {name} number alike: the right's labels were raised by {shift}."
        )
        right_parcels = {index: label for index, label in right_legend.items() if index != 0}
        return left_legend | shifted(right_parcels, shift)
    if shared:
        notes.append(
            f"Both hemispheres of {name} number and name alike: each label was taken as one "
            "region across both."
        )
    in_use = set(np.unique(right).tolist())
    return left_legend | {index: label for index, label in right_legend.items() if index in in_use}


def _split_at_midline(image: LabelImage, notes: list[str]) -> LabelImage:
    """Give the right side its own labels, where it bears those that are named as the left's."""
    voxels = image.source.structures[0]
    indices = image.indices.tolist()
    entries = [image.legend.get(index, Label("")) for index in indices]
    right_names = [on_the_right(entry.name) for entry in entries]
    if not isinstance(voxels, Voxels) or not indices or None in right_names:
        return image
    sites = np.flatnonzero(image.labels)
    right_sites = sites[voxels.positions(sites)[:, 0] > 0]
    right_share = len(right_sites) / len(sites)
    if not _MOST_SPILT < right_share < 1 - _MOST_SPILT:
        return image

    shift = max(indices)
    labels = image.labels.copy()
    labels[right_sites] += shift
    legend = dict(image.legend)
    for index, entry, name in zip(indices, entries, right_names, strict=True):
        legend[index + shift] = entry._replace(name=str(name))
    notes.append(
        f"The labels of {image.source.paths[0].name} are named as the left hemisphere's, but lie "
        f"in both. Those right of x = 0 were raised by {shift}, and named as the right's."
    )
    return replace(image, labels=labels, legend=legend)


def read_label_image(path: Path, notes: list[str]) -> LabelImage:
    """Read the labels at `path`, or take the likeliest of several maps.

    The other hemisphere's file is read too, if there is one. `notes` is told what was assumed.
    """
    paths = with_other_hemisphere(path)
    source = open_grid(paths)
    are_maps = source.n_volumes > 1
    labels = _likeliest_labels(source) if are_maps else _whole_labels(source)

    legends = []
    tables: tuple[Path, ...] = ()
    candidates: tuple[Path, ...] = ()
    for file, file_labels in zip(paths, _by_file(labels, source), strict=True):
        search = find_legend(file, _labels_in_use(file_labels, source), are_maps, notes)
        legends.append(search.legend)
        if search.table:
            tables += (search.table,)
        candidates += search.candidates
    if are_maps:
        notes.append(
            f"Each of the {source.n_volumes} maps of {path.name} was read as one parcel's "
            "probability."
        )
        return LabelImage(source, labels, legends[0] | legends[-1], tables, candidates)

    legends = _counted_from_one(labels, legends, path, notes)
    _clear_background(labels, source, legends)
    legend = legends[0]
    if len(legends) > 1:
        legend = _join_hemispheres(labels, source, legends, bool(tables), notes)
    image = LabelImage(source, labels, legend, tables, candidates)
    if source.kind == "volume":
        image = _split_at_midline(image, notes)
    if image.labels.max() <= _HIGHEST_LABEL:
        return image
    notes.append(f"The labels of {path.name} are too high to store, and were numbered from 1.")
    return image.in_legend_order()
