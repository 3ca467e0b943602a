"""The places that an image can hold values for, whatever its format."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
from isal import isal_zlib
from scipy import sparse

from bidsapp.arrays import row_chunks
from bidsapp.errors import BayesparcError, DataError, require_file
from bidsapp.graph.adjacency import Graph, from_matrix
from bidsapp.images.structures import Mesh, Structure, Vertices, Voxels

# A header that claims more than these is taken to be damaged, before anything is allocated.
MOST_SITES = 200_000_000
MOST_VOLUMES = 100_000
# Smoothing copies the volumes that it works on, so it takes only this many at a time.
_VOLUMES_PER_BLOCK = 32
_EXTENT_NAMES = {Vertices: "area_mm2", Voxels: "volume_mm3"}
_EXTENT_DIMENSIONS = {"area_mm2": 2, "volume_mm3": 3}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a damaged image makes its parser raise into an error that names `path`."""
    require_file(path)
    try:
        yield
    except (BayesparcError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, EOFError | zlib.error | isal_zlib.error):
            cause = "it is cut short or corrupt"
        else:
            cause = f"{type(error).__name__}: {error}"
        raise DataError(
            f"{path} cannot be read ({cause[:200]}). Copy or download it again, or rerun the "
            "step that wrote it."
        ) from error


def check_size(path: Path, n_sites: int, n_volumes: int) -> None:
    """Refuse a header that claims no data, or more than the limits."""
    if not (0 < n_sites <= MOST_SITES and 0 < n_volumes <= MOST_VOLUMES):
        raise DataError(
            f"{path} claims {n_sites:,} locations and {n_volumes:,} volumes; the limits are "
            f"{MOST_SITES:,} and {MOST_VOLUMES:,}. If its header is damaged, write the file again."
        )


@dataclass(frozen=True)
class LabelTable:
    """What a label image says of its parcels.

    Attributes
    ----------
    indices : (n_parcels,) array
        Each parcel's value in the image.
    names
        Each parcel's name.
    colours : (n_parcels, 3) array
        Red, green and blue, from 0 to 1.
    """

    indices: np.ndarray
    names: list[str]
    colours: np.ndarray

    def entries(self, labels: np.ndarray) -> dict[int, tuple[str, tuple[float, ...]]]:
        """Return the name and RGBA colour of the background, and of each index in `labels`."""
        entries: dict[int, tuple[str, tuple[float, ...]]] = {0: ("???", (0.0, 0.0, 0.0, 0.0))}
        for row in np.flatnonzero(np.isin(self.indices, labels)):
            rgba = (*self.colours[row].tolist(), 1.0)
            entries[int(self.indices[row])] = (self.names[row], rgba)
        return entries


@dataclass(frozen=True, eq=False)
class Grid(ABC):
    """Structures laid end to end. A *site* is a position in that order.

    Methods take `sites` as a 1D array in ascending order, and return a row for each. The `encode_`
    methods return the content of files: under `L` and `R` if each hemisphere needs one, and else
    under None.

    Attributes
    ----------
    paths
        The image that the grid was read from: one file, or one per hemisphere.
    structures
        Its sets of voxels or vertices.
    n_volumes
        The number of its volumes, or maps.
    time_step
        The seconds between volumes, if the header gives them.
    kind
        `volume`, `surface` or `cifti`.
    map_extension, label_extension
        How the names of encoded maps and labels end.
    """

    paths: tuple[Path, ...]
    structures: tuple[Structure, ...]
    n_volumes: int
    time_step: float | None

    kind: ClassVar[str]
    map_extension: ClassVar[str]
    label_extension: ClassVar[str]

    @abstractmethod
    def read(self, sites: np.ndarray) -> np.ndarray:
        """Read the image at `sites`, as a float32 sites × volumes array."""

    def blocks(self, sites: np.ndarray) -> Iterator[np.ndarray]:
        """Yield `read(sites)` in stretches of volumes, where the format lets that save memory."""
        yield self.read(sites)

    @abstractmethod
    def encode_maps(self, values: np.ndarray, names: Sequence[str]) -> dict[str | None, bytes]:
        """Encode (n_sites, n_maps) `values`, with the `names` of the maps."""

    @abstractmethod
    def encode_labels(self, labels: np.ndarray, table: LabelTable) -> dict[str | None, bytes]:
        """Encode (n_sites,) `labels`, which are indices of the `table`, or 0 for none."""

    def encode_probabilities(
        self, values: sparse.csc_matrix, names: Sequence[str]
    ) -> dict[str | None, bytes]:
        """Encode (n_sites, n_parcels) `values`, with the parcels' `names`, in few bytes."""
        return self.encode_maps(values.toarray(), names)

    @property
    def n_sites(self) -> int:
        return sum(map(len, self.structures))

    def split(self, sites: np.ndarray) -> Iterator[tuple[Structure, slice, np.ndarray]]:
        """Go through the structures that hold any of `sites`.

        Yields
        ------
        structure
        rows : slice
            The stretch of `sites` that lies in it.
        subset : array
            Those sites, counted from the structure's first.
        """
        start = 0
        for structure in self.structures:
            stop = start + len(structure)
            first_row, stop_row = np.searchsorted(sites, [start, stop]).tolist()
            if stop_row > first_row:
                rows = slice(first_row, stop_row)
                yield structure, rows, sites[rows] - start
            start = stop

    def graph(self, sites: np.ndarray) -> Graph:
        """Join the `sites` that are neighbours within a structure, never across."""
        blocks = [structure.graph(subset).matrix() for structure, _, subset in self.split(sites)]
        return from_matrix(sparse.block_diag(blocks))

    def positions(self, sites: np.ndarray) -> np.ndarray:
        """Return the coordinates of `sites` in mm, as sites × 3."""
        return np.vstack(
            [structure.positions(subset) for structure, _, subset in self.split(sites)]
        )

    def extents(self, sites: np.ndarray) -> dict[str, np.ndarray]:
        """Return the `area_mm2` of `sites` if the grid has vertices, and `volume_mm3` if voxels.

        A voxel's area is 0, as is a vertex's volume.
        """
        extents = {}
        for structure in self.structures:
            extents[_EXTENT_NAMES[type(structure)]] = np.zeros(len(sites))
        for structure, rows, subset in self.split(sites):
            name = _EXTENT_NAMES[type(structure)]
            extents[name][rows] = structure.extents(subset)
        return extents

    def count_of_width(self, sites: np.ndarray, width: float) -> int:
        """Return how many squares or cubes of this `width` in mm the `sites` would fill."""
        count = 0.0
        for name, sizes in self.extents(sites).items():
            count += sizes.sum() / width ** _EXTENT_DIMENSIONS[name]
        return int(np.clip(round(count), 1, len(sites)))

    def smoother(self, sites: np.ndarray, fwhm: float) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that smooths a sites × volumes array in place, and returns it.

        It smooths by `fwhm` mm, within `sites` and within each structure.
        """
        filters = [
            (rows, structure.smoothing_steps(subset, fwhm))
            for structure, rows, subset in self.split(sites)
        ]

        def smooth(values: np.ndarray) -> np.ndarray:
            for rows, steps in filters:
                for volumes in row_chunks(values.shape[1], 1, _VOLUMES_PER_BLOCK):
                    block = values[rows, volumes]
                    for step in steps:
                        block = step @ block
                    values[rows, volumes] = block
            return values

        return smooth

    def with_meshes(self, find: Callable[[Vertices], Mesh]) -> "Grid":
        """Return a copy in which each hemisphere has the mesh that `find` gives for it."""
        structures = []
        for structure in self.structures:
            if isinstance(structure, Vertices):
                structure = replace(structure, attached_mesh=find(structure))
            structures.append(structure)
        return replace(self, structures=tuple(structures))

    def difference(self, other: "Grid") -> str | None:
        """Say how the sites of `other` differ from these, or return None if they are the same."""
        if self.kind != other.kind or len(self.structures) != len(other.structures):
            return "they differ in format, or in the structures they hold"
        for structure, counterpart in zip(self.structures, other.structures, strict=True):
            if difference := structure.difference(counterpart):
                return difference
        return None

    def require_same(self, other: "Grid", remedy: str) -> None:
        """Raise a `DataError` that ends with the `remedy`, if `other` has different sites."""
        if difference := self.difference(other):
            raise DataError(
                f"{self.paths[0]} and {other.paths[0]} are not on one grid: {difference}. {remedy}"
            )

    def spread(self, sites: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Place `values`, which have a row for each of `sites`, among zeros for all other sites."""
        full = np.zeros((self.n_sites, *values.shape[1:]), values.dtype)
        full[sites] = values
        return full
