"""The files at the top of the output dataset, and the datasets that it links."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from bidsapp import __version__
from bidsapp.bids.outputs.writing import json_bytes, locked, write_atomically
from bidsapp.bids.text import field, read_json
from bidsapp.config import Config
from bidsapp.errors import OutputError, UsageError

SOFTWARE = {"Name": "bayesparc", "Version": __version__}
_IGNORED = "*_stat*\n*.html\nfigures\nlogs\n"
_README = """\
Parcellations made by bayesparc from fMRIPrep derivatives.

Open sub-<label>.html or group.html first: each says how good the parcellation is, and gives a
methods paragraph with citations. Every data file has a JSON sidecar with its sources and settings,
and every dseg has a table of its parcels.
"""


def check_output_folder(output: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse a folder where outputs would land among another dataset's files."""
    target = output.resolve()
    for source in (folder.resolve() for folder in inputs if folder):
        within = target.relative_to(source).parts if target.is_relative_to(source) else None
        if within is not None and (not within or within[0].startswith("sub-")):
            raise UsageError(
                f"The output folder {output} is part of the input dataset {source}. Give a folder "
                "of its own, such as derivatives/bayesparc."
            )
    if target.exists() and not target.is_dir():
        raise OutputError(f"{output} is a file: give a folder for the outputs.")
    description = output / "dataset_description.json"
    if description.exists():
        makers = field(read_json(description), "GeneratedBy")
        if not isinstance(makers, list) or SOFTWARE["Name"] not in [
            field(m, "Name") for m in makers
        ]:
            raise OutputError(
                f"{output} holds a dataset that bayesparc did not write: use another."
            )


def describe_dataset(output: Path, preprocessed: Path, raw: Path | None) -> None:
    """Write the top-level files that are not there yet, and link any source not yet linked."""
    sources = {"preprocessed": preprocessed, "raw": raw}
    links = {name: os.path.relpath(path, output) for name, path in sources.items() if path}
    path = output / "dataset_description.json"
    with locked(output, "dataset"):
        content = {
            "Name": "bayesparc parcellations",
            "BIDSVersion": "1.11.1",
            "DatasetType": "derivative",
            "GeneratedBy": [SOFTWARE],
        }
        content = read_json(path) if path.exists() else content
        linked = field(content, "DatasetLinks") or {}
        if not links.keys() <= linked.keys():
            write_atomically(path, json_bytes(content | {"DatasetLinks": links | linked}))
        for name, text in (("README", _README), (".bidsignore", _IGNORED)):
            if not (output / name).exists():
                write_atomically(output / name, text.encode())


def describe_atlas(output: Path, name: str, n_participants: int) -> None:
    content = {
        "Name": name,
        "Description": "A group parcellation made by bayesparc; each dseg's sidecar says how.",
        "License": "The terms of the data that it was made from",
        "SampleSize": n_participants,
        "Species": "homo sapiens",
    }
    write_atomically(output / f"atlas-{name}_description.json", json_bytes(content))


@dataclass(frozen=True)
class Datasets:
    """The folders that BIDS URIs point into, by their names in the URIs."""

    roots: Mapping[str, Path]

    @classmethod
    def of(cls, config: Config) -> "Datasets":
        roots = {"": config.output_dir, "preprocessed": config.input_dir}
        if config.raw_dir and not config.glm.skip:
            roots["raw"] = config.raw_dir
        return cls(roots)

    @classmethod
    def linked_by(cls, output: Path) -> "Datasets":
        """Take the folders that an output folder's description links."""
        description = output / "dataset_description.json"
        links = field(read_json(description), "DatasetLinks") if description.is_file() else None
        linked = {
            name: Path(os.path.normpath(output / link)) for name, link in (links or {}).items()
        }
        return cls({"": output} | linked)

    @property
    def output(self) -> Path:
        return self.roots[""]

    def path(self, uri: str) -> Path | None:
        """Return the file that a URI names, if it points into one of the datasets."""
        scheme, _, rest = uri.partition(":")
        name, _, relative = rest.partition(":")
        if scheme != "bids" or name not in self.roots:
            return None
        return self.roots[name] / relative

    def uri(self, path: Path) -> str:
        """Name a file by the first dataset that holds it, or else by its own name."""
        for name, root in self.roots.items():
            if path.is_relative_to(root):
                return f"bids:{name}:{path.relative_to(root).as_posix()}"
        return path.name
