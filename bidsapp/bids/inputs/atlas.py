"""Reading an atlas of labels or of probabilities, with what is stored beside it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from bidsapp.bids.inputs.discovery import files_in
from bidsapp.bids.inputs.label_tables import Label, Legend, find_legend, is_background
from bidsapp.bids.names import BidsFile
from bidsapp.bids.spaces import Space
from bidsapp.bids.text import read_table, tidy
from bidsapp.errors import DataError
from bidsapp.images.cifti import EXTENSIONS
from bidsapp.images.files import matching_sites, open_grid, read_map, require_overlap, resampled
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.images.grid import Grid

MOST_PARCELS = 5000
# Scaling to and from integers leaves labels this far from whole numbers; interpolation, further.
_ROUNDING = 0.1
# Probabilities under this share of the highest are interpolation's ripples.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Atlas:
    """An atlas on the data's grid.

    Attributes
    ----------
    rows : (n_sites,) array
        Each site's parcel, as a position in `indices` and `names`, or -1.
    sizes : (n_parcels,) array
        How many sites each parcel has, or would have if the data's field of view held all of it.
    probability_files
        Maps with one volume for each parcel, in that order, or none.
    sources, later_sources
        The files that it was read from, and those of them that release 0.1.0 did not read.
    """

    rows: np.ndarray
    sizes: np.ndarray
    indices: np.ndarray
    names: list[str]
    colours: np.ndarray | None
    covariance: np.ndarray | None
    probability_files: tuple[Path, ...]
    sources: list[Path]
    later_sources: list[Path]


def atlas_title(path: Path) -> str:
    """Name an atlas by the entities of its file, or else by the file."""
    file = BidsFile.parse(path)
    parts = [
        file.entities[key]
        for key in ("atlas", "seg", "scale", "desc")
        if file and key in file.entities
    ]
    return " ".join(parts or [re.sub(r"^[lr]h\.(?=.*\.annot$)", "", path.name).partition(".")[0]])


def _covariance(path: Path, names: list[str]) -> tuple[np.ndarray | None, list[Path]]:
    """Read the matrix that the group level stored for this atlas, if there is one."""
    ours = BidsFile.parse(path)
    shared = ours.entities.keys() - {"hemi", "stat"} if ours else ()
    wanted = {key: ours.entities[key] for key in shared if ours}
    for file in files_in(path.parent) + files_in(path.parent.parent / "func"):
        if wanted and file.entities == wanted | {"stat": "covariance"} and file.extension == ".tsv":
            table = read_table(file.path)
            position = {name: number for number, name in enumerate(table.columns)}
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


def suits(path: Path, space: Space) -> int:
    """Rate how well data in a space suit an atlas: its template counts for more than its format."""
    theirs = Space.stated_by(path) or Space.hinted_by(path)
    kind = (
        "cifti"
        if path.name.endswith(EXTENSIONS)
        else "surface"
        if path.name.endswith((".gii", ".annot"))
        else "volume"
    )
    return 2 * bool(theirs and space.holds(theirs)) + (kind == space.kind)


def check_space(path: Path, space: Space, data: Path) -> str | None:
    """Refuse a file that states another space than the data's; return a note if its is assumed."""
    stated, hinted = Space.stated_by(path), Space.hinted_by(path)
    if stated and not space.holds(stated):
        wanted = replace(
            stated,
            name=stated.template,
            res=None,
            den=None if "fsaverage" in str(stated.name) else stated.den,
        )
        raise DataError(
            f"{path} is in space {replace(stated, res=None)}, but {data.name} is in {space}. Use "
            f"a file in the data's space; or, if fMRIPrep wrote that one too, --space {wanted}."
        )
    if stated or (hinted and space.holds(hinted)):
        return None
    hint = (
        f"Its name suggests {hinted}, so it may lie some millimetres off"
        if hinted
        else "Its name gives none"
    )
    return f"{path.name} was assumed to be in the data's space, {space}. {hint}."


def read_probabilities(paths: Sequence[Path], grid: Grid, sites: np.ndarray) -> sparse.csr_matrix:
    """Return `sites` × parcels, on the file's own scale."""
    source = open_grid(paths)
    matches = matching_sites(source, grid, sites)
    needed, rows = np.unique(np.maximum(matches, 0), return_inverse=True)
    values = np.nan_to_num(source.read(needed), copy=False, posinf=0, neginf=0)
    values[values < _NEGLIGIBLE * values.max()] = 0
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
    return labels * (highest >= _NEGLIGIBLE * highest.max())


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


def _joined(
    labels: np.ndarray, source: Grid, legends: list[Legend], has_table: bool, notes: list[str]
) -> Legend:
    """Return one legend. Where hemispheres number alike, the right's `labels` shift in place."""
    parts = np.split(labels, [len(source.structures[0])]) if len(legends) == 2 else [labels]
    for part, legend in zip(parts, legends, strict=True):
        part[
            np.isin(part, [index for index, label in legend.items() if is_background(label.name)])
        ] = 0
    if len(legends) == 1:
        return legends[0]
    left, right = parts
    shared = set(np.intersect1d(left, right).tolist()) - {0}
    names = [[legend[k].name if k in legend else None for k in shared] for legend in legends]
    # A table that gives a number one name in both hemispheres makes that parcel bilateral.
    if not shared or (has_table and names[0] == names[1]):
        in_use = set(np.unique(right).tolist())
        return legends[0] | {k: label for k, label in legends[1].items() if k in in_use}
    shift = int(left.max())
    right[right > 0] += shift
    notes.append(
        f"Both hemispheres of {source.paths[0].name} number alike: the right's labels were raised "
        f"by {shift}."
    )
    return legends[0] | {index + shift: label for index, label in legends[1].items() if index}


def read_atlas(path: Path, grid: Grid, sites: np.ndarray, notes: list[str]) -> Atlas:
    """Read an atlas for the data at `sites`, and add to `notes` what was assumed."""
    paths = with_other_hemisphere(path)
    source = open_grid(paths)
    legends, tables = zip(*map(find_legend, paths), strict=True)
    if source.n_volumes > 1:
        _refuse_several_atlases(path, read_probabilities(paths, grid, sites))
        notes.append(
            f"Each of the {source.n_volumes} maps of {path.name} was read as one parcel's "
            "probability."
        )
        labels = _likeliest_labels(source)
        indices, legend = np.arange(1, source.n_volumes + 1), legends[0] | legends[-1]
        if 0 in legend and source.n_volumes not in legend:
            legend = {index + 1: label for index, label in legend.items()}
    else:
        labels = _whole_labels(source)
        legend = _joined(
            labels, source, _counted_from_one(labels, legends, path, notes), any(tables), notes
        )
        indices = np.unique(labels[labels > 0])
    values = resampled(labels, source, grid)
    require_overlap(values[sites], source, grid)
    if len(indices) > MOST_PARCELS:
        raise DataError(
            f"{path} has {len(indices):,} labels; the limit is {MOST_PARCELS:,}. Give an image of "
            "parcels' labels, not one of intensities."
        )

    entries = [legend.get(index, Label(f"parcel{index:03d}")) for index in indices.tolist()]
    if n_unnamed := len(set(indices.tolist()) - legend.keys()):
        notes.append(
            f"{n_unnamed} labels of {path.name} have no name in it or in a table beside it, and "
            "are named by number."
        )
    counts = Counter(entry.name for entry in entries)
    names = [
        tidy(entry.name) + f"_{index}" * (counts[entry.name] > 1)
        for entry, index in zip(entries, indices, strict=True)
    ]
    rgb = [entry.colour for entry in entries]
    covariance, matrix_files = _covariance(path, names)
    maps = paths if source.n_volumes > 1 else _probabilities_beside(path, len(indices))
    sources = list(dict.fromkeys([*paths, *filter(None, tables), *matrix_files, *maps]))
    known = {
        *paths,
        *matrix_files,
        *(one.with_name(one.name.partition(".")[0] + ".tsv") for one in paths),
    }
    return Atlas(
        rows=np.where(values > 0, np.searchsorted(indices, values), -1).astype(np.int32),
        sizes=_whole_sizes(labels, source, values, grid, indices),
        indices=indices,
        names=names,
        colours=None if None in rgb else np.clip(np.array(rgb), 0, 1),
        covariance=covariance,
        probability_files=maps,
        sources=sources,
        later_sources=[one for one in sources if one not in known],
    )
