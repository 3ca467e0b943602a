"""Finding the names of an atlas's labels: within its file, or in a table that came with it."""

import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
from nibabel.openers import ImageOpener

from bidsapp.bids.atlases.label_tables import read_label_table
from bidsapp.bids.atlases.labels import Joined, Label, Legend, Unnumbered, is_background, shifted
from bidsapp.bids.atlases.table_search import Certainty, other_tables, tables_beside
from bidsapp.errors import DataError
from bidsapp.images.cifti import load_cifti
from bidsapp.images.gifti import hemisphere_of, read_annotation
from bidsapp.images.grid import reading

# How many bytes at an image's start are searched for labels, so that its data need not be read.
_LONGEST_HEADER = 1 << 20


class FoundLegend(NamedTuple):
    """A file's legend, and where it came from.

    Attributes
    ----------
    table
        The table that was used, if any.
    candidates
        The tables in and above the file's folder that its name speaks for.
    """

    legend: Legend
    table: Path | None = None
    candidates: tuple[Path, ...] = ()


def _in_gifti(path: Path) -> Legend:
    legend = {}
    for entry in nib.load(path).labeltable.labels:
        if not getattr(entry, "label", None):
            continue
        colour = None if None in entry.rgba else entry.rgba[:3]
        legend[int(entry.key)] = Label(entry.label, colour)
    return legend


def _embedded(path: Path) -> Legend:
    """Return the legend within an annotation, a GIFTI file or a dlabel; other files have none."""
    if path.name.endswith(".annot"):
        _, colours, names = read_annotation(path)
        return {index: Label(name, tuple(colours[index] / 255)) for index, name in names.items()}
    with reading(path):
        if path.name.endswith(".gii"):
            return _in_gifti(path)
        if path.name.endswith(".dlabel.nii"):
            table = load_cifti(path).header.get_axis(0).label[0]
            return {int(index): Label(name, rgba[:3]) for index, (name, rgba) in table.items()}
    return {}


def _in_header(path: Path) -> Legend:
    """Workbench keeps the labels of a volume in an extension of its header."""
    with reading(path), ImageOpener(path) as file:
        start = file.read(_LONGEST_HEADER)
    table = re.search(rb"<CaretExtension.*?(<LabelTable>.*?</LabelTable>)", start, re.DOTALL)
    if table is None:
        return {}
    legend = {}
    try:
        for element in ElementTree.fromstring(table[1]):
            colour = tuple(float(element.attrib[key]) for key in ("Red", "Green", "Blue"))
            legend[int(element.attrib["Key"])] = Label(element.text or "", colour)
    except (ElementTree.ParseError, KeyError, ValueError):
        return {}
    return legend


class _Image(NamedTuple):
    """An image whose table is looked for.

    Attributes
    ----------
    labels : (n_parcels,) array
        The labels that it uses, in ascending order.
    are_maps
        Whether these number its volumes, from 1.
    """

    path: Path
    labels: np.ndarray
    are_maps: bool

    @property
    def highest(self) -> int:
        return self.labels.max(initial=0)

    def is_label_table(self, table: Path) -> bool:
        """Tell whether a file's name says that it holds labels, so that its faults are errors."""
        return table in tables_beside(self.path) or table.stem.endswith(("_labels", "_LUT", "seg"))

    def read(self, table: Path) -> Legend:
        """Read a table; for a surface, only the rows of its hemisphere."""
        if self.path.name.endswith((".gii", ".annot")):
            return read_label_table(table, hemisphere_of(self.path))
        return read_label_table(table)

    def fitted(self, legend: Legend, table: Path, certainty: Certainty) -> tuple[Legend, list[str]]:
        """Return a table's legend by the image's numbers, and notes on it; or raise a DataError."""
        if not legend:
            raise DataError(f"{table} names no labels.")
        is_joined = isinstance(legend, Joined)
        legend, notes = self._renumbered(legend, table)
        if is_joined:
            notes.append(
                f"{table.name} has no header and several columns of text, which were joined into "
                f"names such as {legend[max(legend)].name!r}. To use one column, add a header with "
                "index and name."
            )
        if not self._fits(legend, certainty):
            raise DataError(
                f"{table} has labels {min(legend)} to {max(legend)}, but the image's go from "
                f"{self.labels.min(initial=self.highest)} to {self.highest}."
            )
        if certainty != Certainty.SURE or table.parent != self.path.parent:
            has_names = any(label.name for label in legend.values())
            what = "names" if has_names else "networks"
            notes.append(f"The {what} of {self.path.name} were read from {table.name}.")
        return legend, notes

    def _renumbered(self, legend: Legend, table: Path) -> tuple[Legend, list[str]]:
        """Pair rows with labels where the table's numbers, or its lack of any, call for that."""
        name = self.path.name
        last_named = max(legend)
        may_renumber = self.are_maps or isinstance(legend, Unnumbered)
        if last_named == self.highest or not may_renumber:
            return legend, []
        if self.are_maps and 0 in legend and last_named == self.highest - 1:
            note = f"The names of {name} count from 0, and were given to its maps from 1."
            return shifted(legend, 1), [note]
        parcels = [
            label for index, label in legend.items() if index != 0 or not is_background(label.name)
        ]
        if not parcels:
            raise DataError(f"{table} names no labels.")
        if len(parcels) == len(self.labels):
            note = f"The labels of {name} were named in the order of {table.name}."
            return dict(zip(self.labels.tolist(), parcels, strict=True)), [note]
        if self.are_maps and last_named > self.highest:
            raise DataError(f"{table} has {len(parcels)} names for {self.highest} maps.")
        note = (
            f"The labels of {name} go up to {self.highest}, and those of {table.name} to "
            f"{last_named}: check that its first name, {parcels[0].name!r}, is that of the first "
            "label."
        )
        return legend, [note]

    def _fits(self, legend: Legend, certainty: Certainty) -> bool:
        """The less sure it is that a table is the image's, the better its numbers must fit."""
        last_named = max(legend)
        names_zero = 0 in legend and not is_background(legend[0].name)
        if names_zero and self.highest == last_named + 1:
            # It counts from 0 where the image counts from 1.
            return True
        if not np.isin(self.labels, list(legend)).any():
            return False
        if certainty == Certainty.LIKELY:
            return self.highest <= last_named
        if certainty == Certainty.POSSIBLE:
            return self.highest == last_named
        return True

    def names_by(self, legend: Legend) -> tuple[str, ...]:
        """Return the names that a legend gives to the image's labels."""
        return tuple(legend[index].name for index in self.labels.tolist() if index in legend)


def _choose_table(image: _Image, tables: dict[Path, Certainty], notes: list[str]) -> FoundLegend:
    """Take the first table that fits; of those that only may be the image's, all must agree."""
    fitting = {}
    faults = []
    for table, certainty in tables.items():
        legend = None
        try:
            legend = image.read(table)
            fitting[table] = image.fitted(legend, table, certainty)
        except DataError as error:
            is_unreadable = legend is None
            if is_unreadable and certainty == Certainty.SURE and image.is_label_table(table):
                raise
            faults.append(str(error))
        if fitting and certainty != Certainty.POSSIBLE:
            break

    namings = {image.names_by(legend) for legend, _ in fitting.values()}
    if len(namings) == 1:
        first_table = next(iter(fitting))
        legend, table_notes = fitting[first_table]
        notes += table_notes
        return FoundLegend(legend, first_table)
    if fitting:
        table_names = " and ".join(table.name for table in fitting)
        faults = [f"{table_names} fit it equally well."]
    if faults:
        notes.append(
            f"No table was used for {image.path.name}: {faults[0]} Give the right one the image's "
            "name."
        )
    return FoundLegend({})


def find_legend(path: Path, labels: np.ndarray, are_maps: bool, notes: list[str]) -> FoundLegend:
    """Name the labels that a file uses, from the file itself or from a table.

    Parameters
    ----------
    path
        The image, or one hemisphere's file.
    labels : (n_parcels,) array
        The labels that it uses, in ascending order.
    are_maps
        Whether these number its volumes, from 1.
    notes
        Is told what was assumed.
    """
    image = _Image(path, labels, are_maps)
    embedded = _embedded(path)
    if not all(is_background(label.name) for label in embedded.values()):
        # Only a TSV of the file's very name overrides the names within it.
        if overrides := tables_beside(path, (".tsv", "_labels.tsv")):
            return FoundLegend(embedded | image.read(overrides[0]), overrides[0])
        return FoundLegend(embedded)

    tables = dict.fromkeys(tables_beside(path), Certainty.SURE)
    # If none of these fits, the wider search below reports that.
    first_notes: list[str] = []
    chosen = _choose_table(image, tables, first_notes)
    if chosen.table:
        notes += first_notes
        return FoundLegend(embedded | chosen.legend, chosen.table)

    tables |= other_tables(path, labels)
    candidates = []
    for table, certainty in tables.items():
        if certainty != Certainty.POSSIBLE and table.parent in path.parents:
            candidates.append(table)
    # Tools that renumber an image leave its header as it was, so it must name every label.
    in_header = _in_header(path)
    if in_header.keys() >= {0, *labels.tolist()}:
        embedded = in_header
        tables = {table: tables[table] for table in tables if tables[table] == Certainty.SURE}
    chosen = _choose_table(image, tables, notes)
    return FoundLegend(embedded | chosen.legend, chosen.table, tuple(candidates))
