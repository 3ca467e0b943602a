"""Finding the names of an atlas's labels: within its file, or in a table that came with it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib

from bidsapp.bids.atlases.label_tables import Label, Legend, read_label_table
from bidsapp.bids.inputs.discovery import files_in
from bidsapp.bids.names import BidsFile, applicable
from bidsapp.images.cifti import load_cifti
from bidsapp.images.gifti import hemisphere_of, read_annotation
from bidsapp.images.grid import reading
from bidsapp.images.meshes import is_fetched

# Where tables share a stem, the first of these is read.
_ENDINGS = (".tsv", ".csv", ".txt", ".lut", ".ctab", ".xml", ".nii.txt", "-labels.json")
# Words that only say that a file is a table of labels.
_FILLERS = {"labels", "label", "lut", "colorlut", "info", "names", "dictionary", "nii"}
_MISSPELT = {"CerebA": "CerebrA"}


def _embedded(path: Path) -> Legend:
    if path.name.endswith(".annot"):
        _, colours, names = read_annotation(path)
        return {k: Label(name, tuple(colours[k] / 255)) for k, name in enumerate(names)}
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


def _stem(path: Path) -> str:
    return re.sub(r"(\.(dlabel|dscalar|label|func|shape))?\.(nii(\.gz)?|gii|annot)$", "", path.name)


def _beside(path: Path) -> Iterator[Path]:
    return filter(Path.is_file, (path.with_name(_stem(path) + ending) for ending in _ENDINGS))


def _inherited(path: Path) -> Iterator[Path]:
    """Apply BIDS inheritance at any resolution, and then in TemplateFlow's other templates."""
    if not (file := BidsFile.parse(path)):
        return
    others = sorted(path.parents[1].glob("tpl-*")) if {"tpl", "atlas"} <= {*file.entities} else []
    for folders, ignored in ((path.parents[:4], ("res", "den")), (others, ("res", "den", "tpl"))):
        tables = [
            replace(
                one,
                entities={
                    k: _MISSPELT.get(v, v) for k, v in one.entities.items() if k not in ignored
                },
            )
            for folder in folders
            for one in files_in(folder)
            if one.suffix in ("dseg", file.suffix)
            and one.extension == ".tsv"
            and one.get("desc") in (None, file.get("desc"))
            and (folders is not others or one.get("atlas"))
        ]
        ranked = sorted(
            applicable(file, tables),
            key=lambda one: (one.suffix == file.suffix, "atlas" in one.entities),
        )
        yield from (one.path for one in reversed(ranked))


def _words(name: str) -> list[str]:
    return [word for word in re.split("[_. -]", name.lower()) if word not in ("", *_FILLERS)]


def _alike(path: Path) -> Iterator[Path]:
    """Yield tables whose names are a shorter form of the file's, the fullest first."""
    ours, tables = _words(_stem(path)), []
    for table in (one for ending in _ENDINGS[:6] for one in sorted(path.parent.glob(f"*{ending}"))):
        words = _words(table.stem)
        if table.stem == "labels" or (words and words[:1] == ours[:1] and {*words} <= {*ours}):
            tables.append(table)
    yield from sorted(tables, key=lambda table: -len(_words(table.stem)))
    # nilearn keeps DiFuMo's as 64/2mm/maps.nii.gz and 64/labels_64_dictionary.csv.
    folder = path.parent.parent
    yield from filter(Path.is_file, [folder / f"labels_{folder.name}_dictionary.csv"])


def _described_by_fsl(path: Path) -> Iterator[Path]:
    """FSL's descriptions lie one folder up, and list one threshold of each image."""

    def atlas(name: str) -> str:
        return re.sub(r"-(maxprob-thr\d+|prob|[\d.]+mm)", "", name)

    for table in filter(Path.is_file, sorted(path.parent.parent.glob("*.xml"))):
        with reading(table):
            listed = re.findall(r"([^/>]+?)\s*</(?:summary)?imagefile>", table.read_text("latin-1"))
        if atlas(_stem(path)) in map(atlas, listed):
            yield table


def find_legend(path: Path) -> tuple[Legend, Path | None]:
    """Return an atlas file's labels by index, and the table that they came from, if any."""
    embedded, table = _embedded(path), next(_beside(path), None)
    if embedded and not (table and table.suffix == ".tsv"):
        return embedded, None
    found = (one for search in (_inherited, _alike, _described_by_fsl) for one in search(path))
    table = table or next(filter(is_fetched, found), None)
    hemi = hemisphere_of(path) if path.name.endswith((".gii", ".annot")) else None
    return embedded | (read_label_table(table, hemi) if table else {}), table
