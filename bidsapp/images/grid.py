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

MOST_SITES = 200_000_000
MOST_VOLUMES = 100_000


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a damaged image makes its parser raise into an error that names it."""
    require_file(path)
    try:
        yield
    except (BayesparcError, MemoryError):
        raise
    except Exception as error:
        cut = isinstance(error, EOFError | zlib.error | isal_zlib.error)
        cause = "it is cut short or corrupt" if cut else f"{type(error).__name__}: {error}"
        raise DataError(
            f"{path} cannot be read ({cause[:200]}). Copy or download it again, or rerun the "
            "step that wrote it."
        ) from error


def check_size(path: Path, n_sites: int, n_volumes: int) -> None:
    if not (0 < n_sites <= MOST_SITES and 0 < n_volumes <= MOST_VOLUMES):
        raise DataError(
            f"{path} claims {n_sites:,} locations and {n_volumes:,} volumes; the limits are "
            f"{MOST_SITES:,} and {MOST_VOLUMES:,}. If its header is damaged, write the file again."
        )


@dataclass(frozen=True)
class LabelTable:
    """The index, name and RGB colour (0 to 1) of each parcel."""

    indices: np.ndarray
    names: list[str]
    colours: np.ndarray

    def entries(self, labels: np.ndarray) -> dict[int, tuple[str, tuple[float, ...]]]:
        """Return the name and RGBA colour of each label in use, and of the background."""
        entries: dict[int, tuple[str, tuple[float, ...]]] = {0: ("???", (0.0, 0.0, 0.0, 0.0))}
        for row in np.flatnonzero(np.isin(self.indices, labels)):
            entries[int(self.indices[row])] = self.names[row], (*self.colours[row].tolist(), 1.0)
        return entries


@dataclass(frozen=True, eq=False)
class Grid(ABC):
    """Structures laid end to end. A *site* is a position in that order.

    `paths` is the image that the grid was read from: one file, or one per hemisphere.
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
        """Read this grid's image as a float32 sites × volumes array."""

    def blocks(self, sites: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the same in stretches of volumes, where the format lets that save memory."""
        yield self.read(sites)

    @abstractmethod
    def encode_maps(self, values: np.ndarray, names: Sequence[str]) -> dict[str | None, bytes]:
        """Encode an all-sites × maps array, by hemisphere if each needs a file."""

    @abstractmethod
    def encode_labels(self, labels: np.ndarray, table: LabelTable) -> dict[str | None, bytes]:
        """Encode a label for every site, with 0 for none."""

    def encode_probabilities(
        self, values: sparse.csc_matrix, names: Sequence[str]
    ) -> dict[str | None, bytes]:
        """Encode all sites × parcels, as compactly as the format allows."""
        return self.encode_maps(values.toarray(), names)

    @property
    def n_sites(self) -> int:
        return sum(map(len, self.structures))

    def split(self, sites: np.ndarray) -> Iterator[tuple[Structure, slice, np.ndarray]]:
        """Yield each structure, its stretch of the sorted `sites`, and those sites within it."""
        start = 0
        for structure in self.structures:
            rows = slice(*np.searchsorted(sites, [start, start + len(structure)]).tolist())
            if rows.stop > rows.start:
                yield structure, rows, sites[rows] - start
            start += len(structure)

    def graph(self, sites: np.ndarray) -> Graph:
        """Join neighbours within each structure, never across."""
        parts = [structure.graph(subset).matrix() for structure, _, subset in self.split(sites)]
        return from_matrix(sparse.block_diag(parts))

    def positions(self, sites: np.ndarray) -> np.ndarray:
        return np.vstack(
            [structure.positions(subset) for structure, _, subset in self.split(sites)]
        )

    def extents(self, sites: np.ndarray) -> dict[str, np.ndarray]:
        """Return each site's `area_mm2` and `volume_mm3`, if the grid has such sites; else 0."""
        kinds = {Vertices: "area_mm2", Voxels: "volume_mm3"}
        extents = {kinds[type(part)]: np.zeros(len(sites)) for part in self.structures}
        for part, rows, subset in self.split(sites):
            extents[kinds[type(part)]][rows] = part.extents(subset)
        return extents

    def count_of_width(self, sites: np.ndarray, width: float) -> int:
        """Return how many squares or cubes of this width in mm the sites would fill."""
        count = sum(one.sum() / width ** int(name[-1]) for name, one in self.extents(sites).items())
        return int(np.clip(round(count), 1, len(sites)))

    def smoother(self, sites: np.ndarray, fwhm: float) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that smooths a sites × volumes array in place, and returns it."""
        filters = [
            (rows, part.smoothing_steps(subset, fwhm)) for part, rows, subset in self.split(sites)
        ]

        def smooth(values: np.ndarray) -> np.ndarray:
            for rows, steps in filters:
                for volumes in row_chunks(values.shape[1], 1, 32):
                    block = values[rows, volumes]
                    for step in steps:
                        block = step @ block
                    values[rows, volumes] = block
            return values

        return smooth

    def with_meshes(self, find: Callable[[Vertices], Mesh]) -> "Grid":
        structures = [
            replace(part, attached_mesh=find(part)) if isinstance(part, Vertices) else part
            for part in self.structures
        ]
        return replace(self, structures=tuple(structures))

    def difference(self, other: "Grid") -> str | None:
        if self.kind != other.kind or len(self.structures) != len(other.structures):
            return "they differ in format, or in the structures they hold"
        pairs = zip(self.structures, other.structures, strict=True)
        return next(filter(None, (ours.difference(theirs) for ours, theirs in pairs)), None)

    def require_same(self, other: "Grid", remedy: str) -> None:
        if difference := self.difference(other):
            raise DataError(
                f"{self.paths[0]} and {other.paths[0]} are not on one grid: {difference}. {remedy}"
            )

    def spread(self, sites: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Place values of some sites among zeros for all the others."""
        full = np.zeros((self.n_sites, *values.shape[1:]), values.dtype)
        full[sites] = values
        return full
