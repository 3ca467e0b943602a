"""An atlas as its files hold it: labels on their own grid, and a legend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp.bids.atlases.labels import Label, Legend, is_background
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
    """`labels` has one for each site of `source`, and 0 for none.

    `tables` gave the `legend`. `candidates` are those that the file's name speaks for.
    """

    source: Grid
    labels: np.ndarray
    legend: Legend
    tables: tuple[Path, ...] = ()
    candidates: tuple[Path, ...] = ()

    @property
    def indices(self) -> np.ndarray:
        if self.source.n_volumes > 1:
            return np.arange(1, self.source.n_volumes + 1)
        return np.unique(self.labels[self.labels > 0])

    def relabelled(self, numbers: dict[int, int], legend: Legend) -> "LabelImage":
        """Give each label the one that `numbers` has for it, or else 0."""
        old, rows = np.unique(self.labels, return_inverse=True)
        labels = np.array([numbers.get(label, 0) for label in old.tolist()])[rows]
        return replace(self, labels=labels, legend=legend)

    def in_legend_order(self) -> "LabelImage":
        """Number the labels in use from 1."""
        used = dict.fromkeys(self.indices.tolist())
        order = dict.fromkeys([*(label for label in self.legend if label in used), *used])
        numbers = {label: number for number, label in enumerate(order, 1)}
        legend = {numbers[k]: label for k, label in self.legend.items() if k in used}
        return self.relabelled(numbers, legend)

    def on_first_vertices(self, grid: Grid) -> "LabelImage":
        """Cut fsaverage down to the coarser one of `grid`, whose vertices are its first."""
        sizes = {part.n_vertices for part in grid.structures if isinstance(part, Vertices)}
        parts = [one for one in self.source.structures if isinstance(one, Vertices)]
        counts = {len(part) for part in parts}
        is_coarser = sizes and counts and max(sizes) < min(counts)
        if not is_coarser or not sizes | counts <= FSAVERAGES.keys() or self.source.n_volumes > 1:
            return self
        cut = tuple(Vertices(part.hemi, max(sizes)) for part in parts)
        labels = self.labels.reshape(len(parts), -1)[:, : max(sizes)].ravel()
        return replace(self, source=replace(self.source, structures=cut), labels=labels)


def _counted_from_one(
    labels: np.ndarray, legends: Sequence[Legend], path: Path, notes: list[str]
) -> list[Legend]:
    """Deal with tables that give 0, which is outside every parcel, a parcel's name."""
    if 0 not in legends[0] or is_background(legends[0][0].name):
        return list(legends)
    last = max(map(max, filter(None, legends)))
    if labels.max() == last + 1:
        notes.append(f"The names of {path.name} count from 0, and were given to its labels from 1.")
        return [{index + 1: label for index, label in legend.items()} for legend in legends]
    notes.append(
        f"Label 0 of {path.name}, {legends[0][0].name!r}, was taken to be outside the atlas."
    )
    return list(legends)


def _whole_labels(source: Grid) -> np.ndarray:
    values = read_map(source)
    labels = np.round(values)
    if np.abs(values - labels).max() > _ROUNDING:
        raise DataError(
            f"{source.paths[0]} is not a label image: it has values such as "
            f"{values[np.abs(values - labels).argmax()]:g}. Give whole numbers from 1, with 0 "
            "outside; resample labels by nearest neighbour."
        )
    return np.maximum(labels, 0).astype(np.int64)


def _likeliest_labels(source: Grid) -> np.ndarray:
    """Number each site by its highest map, from 1, with 0 where all are negligible."""
    labels, highest, start = np.zeros(source.n_sites, np.int64), np.zeros(source.n_sites), 1
    for block in source.blocks(np.arange(source.n_sites)):
        block = np.nan_to_num(block, posinf=0, neginf=0)
        tops = block.max(axis=1)
        labels = np.where(tops > highest, start + block.argmax(axis=1), labels)
        highest, start = np.maximum(highest, tops), start + block.shape[1]
    return labels * (highest >= NEGLIGIBLE * highest.max())


def _by_file(labels: np.ndarray, source: Grid) -> list[np.ndarray]:
    return np.split(labels, [len(source.structures[0])]) if len(source.paths) == 2 else [labels]


def _joined(
    labels: np.ndarray, source: Grid, legends: list[Legend], has_table: bool, notes: list[str]
) -> Legend:
    """Return one legend. Where hemispheres number alike, the right's `labels` shift in place."""
    parts = _by_file(labels, source)
    for part, legend in zip(parts, legends, strict=True):
        part[
            np.isin(part, [index for index, label in legend.items() if is_background(label.name)])
        ] = 0
    if len(legends) == 1:
        return legends[0]
    left, right = parts
    shared = set(np.intersect1d(left, right).tolist()) - {0}
    names = [[legend[k].name if k in legend else None for k in shared] for legend in legends]
    # Networks span both hemispheres. Parcels keep to their side, unless a table lists them once.
    are_networks = all(name and is_network(name) for name in names[0])
    if not shared or (names[0] == names[1] and (has_table or are_networks)):
        if shared:
            notes.append(
                f"Both hemispheres of {source.paths[0].name} number and name alike: each label "
                "was taken as one region across both."
            )
        in_use = set(np.unique(right).tolist())
        return legends[0] | {k: label for k, label in legends[1].items() if k in in_use}
    shift = int(left.max())
    right[right > 0] += shift
    notes.append(
        f"Both hemispheres of {source.paths[0].name} number alike: the right's labels were raised "
        f"by {shift}."
    )
    return legends[0] | {index + shift: label for index, label in legends[1].items() if index}


def _split_at_midline(image: LabelImage, notes: list[str]) -> LabelImage:
    """Give the right side its own labels, where it bears those that are named as the left's."""
    part, indices = image.source.structures[0], image.indices.tolist()
    named = [image.legend.get(index, Label("")) for index in indices]
    rights = [on_the_right(label.name) for label in named]
    if not isinstance(part, Voxels) or not indices or None in rights:
        return image
    sites = np.flatnonzero(image.labels)
    on_right = sites[part.positions(sites)[:, 0] > 0]
    if not _MOST_SPILT < len(on_right) / len(sites) < 1 - _MOST_SPILT:
        return image
    labels, shift = image.labels.copy(), max(indices)
    labels[on_right] += shift
    legend = dict(image.legend)
    for index, label, name in zip(indices, named, rights, strict=True):
        legend[index + shift] = label._replace(name=str(name))
    notes.append(
        f"The labels of {image.source.paths[0].name} are named as the left hemisphere's, but lie "
        f"in both. Those right of x = 0 were raised by {shift}, and named as the right's."
    )
    return replace(image, labels=labels, legend=legend)


def read_label_image(path: Path, notes: list[str]) -> LabelImage:
    """Read labels, or take the likeliest of several maps; add to `notes` what was assumed."""
    paths = with_other_hemisphere(path)
    source = open_grid(paths)
    are_maps = source.n_volumes > 1
    labels = _likeliest_labels(source) if are_maps else _whole_labels(source)
    in_use = [
        np.arange(1, source.n_volumes + 1) if are_maps else np.unique(part[part > 0])
        for part in _by_file(labels, source)
    ]
    found = [
        find_legend(one, used, are_maps, notes) for one, used in zip(paths, in_use, strict=True)
    ]
    legends = [one.legend for one in found]
    tables = tuple(one.table for one in found if one.table)
    candidates = tuple(table for one in found for table in one.candidates)
    if are_maps:
        notes.append(
            f"Each of the {source.n_volumes} maps of {path.name} was read as one parcel's "
            "probability."
        )
        return LabelImage(source, labels, legends[0] | legends[-1], tables, candidates)
    legend = _joined(
        labels, source, _counted_from_one(labels, legends, path, notes), any(tables), notes
    )
    image = LabelImage(source, labels, legend, tables, candidates)
    if source.kind == "volume":
        image = _split_at_midline(image, notes)
    if image.labels.max() <= _HIGHEST_LABEL:
        return image
    notes.append(f"The labels of {path.name} are too high to store, and were numbered from 1.")
    return image.in_legend_order()
