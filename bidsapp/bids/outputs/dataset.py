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
# The content of .bidsignore.
_IGNORED = "*_stat*\n*.html\nfigures\nlogs\n"
_README = """\
Parcellations made by bayesparc from fMRIPrep derivatives.

Open sub-<label>.html or group.html first: each says how good the parcellation is, and gives a
methods paragraph with citations. Every data file has a JSON sidecar with its sources and settings,
and every dseg has a table of its parcels.
"""


def _is_among_data(folder: Path, dataset: Path) -> bool:
    """Tell whether a folder is the top of a dataset, or lies in one of its participants'."""
    if not folder.is_relative_to(dataset):
        return False
    parts = folder.relative_to(dataset).parts
    return not parts or parts[0].startswith("sub-")


def _is_by_bayesparc(description: Path) -> bool:
    generators = field(read_json(description), "GeneratedBy")
    if not isinstance(generators, list):
        return False
    return any(field(generator, "Name") == SOFTWARE["Name"] for generator in generators)


def check_output_folder(output: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse an `output` folder among the files of the `inputs` datasets, or of any other."""
    target = output.resolve()
    for folder in inputs:
        if folder is None:
            continue
        source = folder.resolve()
        if _is_among_data(target, source):
            raise UsageError(
                f"The output folder {output} is part of the input dataset {source}. Give a folder "
                "of its own, such as derivatives/bayesparc."
            )
    if target.exists() and not target.is_dir():
        raise OutputError(f"{output} is a file: give a folder for the outputs.")
    description = output / "dataset_description.json"
    if description.exists() and not _is_by_bayesparc(description):
        raise OutputError(f"{output} holds a dataset that bayesparc did not write: use another.")


def describe_dataset(output: Path, preprocessed: Path, raw: Path | None) -> None:
    """Write the top-level files that are not there yet, and link any source not yet linked.

    Parameters
    ----------
    output
        The output folder.
    preprocessed, raw
        The datasets that are read. They are linked by their paths relative to `output`.
    """
    links = {"preprocessed": os.path.relpath(preprocessed, output)}
    if raw:
        links["raw"] = os.path.relpath(raw, output)
    path = output / "dataset_description.json"
    with locked(output, "dataset"):
        if path.exists():
            content = read_json(path)
        else:
            content = {
                "Name": "bayesparc parcellations",
                "BIDSVersion": "1.11.1",
                "DatasetType": "derivative",
                "GeneratedBy": [SOFTWARE],
            }
        stored_links = field(content, "DatasetLinks") or {}
        if links.keys() - stored_links.keys():
            content["DatasetLinks"] = links | stored_links
            write_atomically(path, json_bytes(content))
        for name, text in (("README", _README), (".bidsignore", _IGNORED)):
            if not (output / name).exists():
                write_atomically(output / name, text.encode())


def describe_atlas(output: Path, name: str, n_participants: int) -> None:
    """Write, at the top of `output`, the description of the atlas `name` of `n_participants`."""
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
    """The folders that BIDS URIs point into, by their names in the URIs.

    The output dataset has the empty name, as in `bids::sub-01/func/...`.
    """

    roots: Mapping[str, Path]

    @classmethod
    def of(cls, config: Config) -> "Datasets":
        """Take the folders of a command. The raw dataset is left out if the GLM is skipped."""
        roots = {"": config.output_dir, "preprocessed": config.input_dir}
        if config.raw_dir and not config.glm.skip:
            roots["raw"] = config.raw_dir
        return cls(roots)

    @classmethod
    def linked_by(cls, output: Path) -> "Datasets":
        """Take the folders that an output folder's description links."""
        roots = {"": output}
        description = output / "dataset_description.json"
        if description.is_file():
            links = field(read_json(description), "DatasetLinks") or {}
            for name, link in links.items():
                roots[name] = Path(os.path.normpath(output / link))
        return cls(roots)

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
