"""Finding the names of an atlas's labels: within its file, or in a table that came with it."""

import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
from nibabel.openers import ImageOpener

from bidsapp.bids.atlases.label_tables import read_label_table
from bidsapp.bids.atlases.labels import Joined, Label, Legend, Unnumbered, is_background
from bidsapp.bids.atlases.table_search import Kinship, other_tables, tables_beside
from bidsapp.errors import DataError
from bidsapp.images.cifti import load_cifti
from bidsapp.images.gifti import hemisphere_of, read_annotation
from bidsapp.images.grid import reading

_LONGEST_HEADER = 1 << 20


class Found(NamedTuple):
    """`candidates` are the tables in and above the file's folder that its name speaks for."""

    legend: Legend
    table: Path | None = None
    candidates: tuple[Path, ...] = ()


def _embedded(path: Path) -> Legend:
    if path.name.endswith(".annot"):
        _, colours, names = read_annotation(path)
        return {k: Label(name, tuple(colours[k] / 255)) for k, name in names.items()}
    with reading(path):
        if path.name.endswith(".gii"):
            entries = [
                one for one in nib.load(path).labeltable.labels if getattr(one, "label", None)
            ]
            return {
                int(one.key): Label(one.label, None if None in one.rgba else one.rgba[:3])
                for one in entries
            }
        if path.name.endswith(".dlabel.nii"):
            table = load_cifti(path).header.get_axis(0).label[0]
            return {int(k): Label(name, rgba[:3]) for k, (name, rgba) in table.items()}
    return {}


def _in_header(path: Path) -> Legend:
    """Workbench keeps the labels of a volume in an extension of its header."""
    with reading(path), ImageOpener(path) as file:
        start = file.read(_LONGEST_HEADER)
    table = re.search(rb"<CaretExtension.*?(<LabelTable>.*?</LabelTable>)", start, re.DOTALL)
    try:
        return {
            int(one.attrib["Key"]): Label(
                one.text or "", tuple(float(one.attrib[key]) for key in ("Red", "Green", "Blue"))
            )
            for one in (ElementTree.fromstring(table[1]) if table else ())
        }
    except (ElementTree.ParseError, KeyError, ValueError):
        return {}


class _Pairing(NamedTuple):
    """An image, and its `labels` in order. If they `are_maps`, they number its volumes."""

    path: Path
    labels: np.ndarray
    are_maps: bool

    def _numbered(self, legend: Legend, table: Path) -> tuple[Legend, list[str]]:
        """Pair rows with labels where the table's numbers, or its lack of any, call for that."""
        last, highest = max(legend), self.labels.max(initial=0)
        rows = [label for k, label in legend.items() if k or not is_background(label.name)]
        if last == highest or not (self.are_maps or isinstance(legend, Unnumbered)):
            return legend, []
        if self.are_maps and 0 in legend and last == highest - 1:
            note = f"The names of {self.path.name} count from 0, and were given to its maps from 1."
            return {k + 1: label for k, label in legend.items()}, [note]
        if len(rows) == len(self.labels):
            note = f"The labels of {self.path.name} were named in the order of {table.name}."
            return dict(zip(self.labels.tolist(), rows, strict=True)), [note]
        if self.are_maps and last > highest:
            raise DataError(f"{table} has {len(rows)} names for {highest} maps.")
        return legend, [
            f"The labels of {self.path.name} go up to {highest}, and those of {table.name} to "
            f"{last}: check that its first name, {rows[0].name!r}, is that of the first label."
        ] * bool(rows)

    def is_meant(self, table: Path) -> bool:
        """Tell whether a file's name says that it holds labels, so that its faults are errors."""
        return table in tables_beside(self.path) or table.stem.endswith(("_labels", "_LUT", "seg"))

    def read(self, table: Path) -> Legend:
        is_surface = self.path.name.endswith((".gii", ".annot"))
        return read_label_table(table, hemisphere_of(self.path) if is_surface else None)

    def fitted(self, legend: Legend, table: Path, kinship: Kinship) -> tuple[Legend, list[str]]:
        """Return a legend and notes on it. The less sure its table is, the better it must fit."""
        if not legend:
            raise DataError(f"{table} names no labels.")
        is_joined = isinstance(legend, Joined)
        legend, notes = self._numbered(legend, table)
        if is_joined:
            notes.append(
                f"{table.name} has no header and several columns of text, which were joined into "
                f"names such as {legend[max(legend)].name!r}. To use one column, add a header with "
                "index and name."
            )
        last, highest = max(legend), self.labels.max(initial=0)
        from_0 = 0 in legend and not is_background(legend[0].name) and highest == last + 1
        fits = {
            Kinship.OWN: True,
            Kinship.LIKELY: highest <= last,
            Kinship.POSSIBLE: highest == last,
        }
        if not (from_0 or (fits[kinship] and np.isin(self.labels, list(legend)).any())):
            raise DataError(
                f"{table} has labels {min(legend)} to {last}, but the image's go from "
                f"{self.labels.min(initial=highest)} to {highest}."
            )
        if kinship != Kinship.OWN or table.parent != self.path.parent:
            what = "names" if any(label.name for label in legend.values()) else "networks"
            notes.append(f"The {what} of {self.path.name} were read from {table.name}.")
        return legend, notes


def _searched(image: _Pairing, tables: dict[Path, Kinship], notes: list[str]) -> Found:
    """Take the first table that fits; of those that only may be the image's, all must agree."""
    fitting, faults = {}, []
    for table, kinship in tables.items():
        legend = None
        try:
            legend = image.read(table)
            fitting[table] = image.fitted(legend, table, kinship)
        except DataError as error:
            if legend is None and kinship == Kinship.OWN and image.is_meant(table):
                raise
            faults.append(str(error))
        if fitting and kinship != Kinship.POSSIBLE:
            break
    namings = {
        tuple(legend[k].name for k in image.labels.tolist() if k in legend)
        for legend, _ in fitting.values()
    }
    if len(namings) == 1:
        table, (legend, said) = next(iter(fitting.items()))
        notes += said
        return Found(legend, table)
    if fitting:
        faults = [f"{' and '.join(one.name for one in fitting)} fit it equally well."]
    notes += [
        f"No table was used for {image.path.name}: {fault} Give the right one the image's name."
        for fault in faults[:1]
    ]
    return Found({})


def find_legend(path: Path, labels: np.ndarray, are_maps: bool, notes: list[str]) -> Found:
    """Name the `labels` that a file uses, and add to `notes` what was assumed."""
    image, embedded = _Pairing(path, labels, are_maps), _embedded(path)
    if not all(is_background(label.name) for label in embedded.values()):
        own = tables_beside(path, (".tsv", "_labels.tsv"))
        return Found(embedded | image.read(own[0]), own[0]) if own else Found(embedded)
    tables = dict.fromkeys(tables_beside(path), Kinship.OWN)
    said: list[str] = []
    if (found := _searched(image, tables, said)).table:
        notes += said
        return found._replace(legend=embedded | found.legend)
    tables |= other_tables(path, labels)
    near = [one for one in tables if tables[one] != Kinship.POSSIBLE and one.parent in path.parents]
    # Tools that renumber an image leave its header as it was.
    if (in_header := _in_header(path)).keys() >= {0, *labels.tolist()}:
        embedded = in_header
        tables = {one: kinship for one, kinship in tables.items() if kinship == Kinship.OWN}
    legend, table, _ = _searched(image, tables, notes)
    return Found(embedded | legend, table, tuple(near))
