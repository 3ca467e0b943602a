"""The selected participants' input files, as pybids lists, parses and queries them."""

import json
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from bidsapp.bids.inputs.filters import ANY_LABEL, Filter
from bidsapp.bids.names import PIPELINE_VERSIONS, BidsFile, comparable
from bidsapp.errors import DataError, did_you_mean

# BIDS allows no dash in a label, but names such as `task-n-back` are common, and clear.
_LABEL = "[a-zA-Z0-9+][a-zA-Z0-9+-]*"
_PAIR = re.compile(rf"(?:^|_)([a-zA-Z]+)-({_LABEL})(?=[_.])")
# Pairs, any suffix, and an extension. The oldest fMRIPrep had a suffix of two words.
_READABLE_NAME = re.compile(
    rf"([a-zA-Z]+-{_LABEL}[_.])*((bold_confounds|[a-zA-Z0-9]+)\.)?[a-z0-9.]+"
)
# Entities that are no `key-label` pair. Every pattern looks only at the end of a path, so that a
# folder such as /scratch/ses-1 says nothing about the files in it.
_OTHER_PATTERNS = {
    "suffix": r"[_/]([a-zA-Z0-9+]+)\.[^/]+$",
    "extension": r"[^./](\.[^/]+)$",
    "datatype": r"([^/]+)/[^/]+$",
}
# Most of fMRIPrep's files are of no use here, and pybids takes a millisecond for each. The last
# pattern ends a loop of links.
_IGNORED = [
    re.compile(r"/(\.[^/]*|figures|log|fmap|dwi|derivatives)(/|$)"),
    re.compile(r"_(dseg|physio|stim|sbref)\.[^/]+$|\.shape\.gii$"),
    re.compile(r"^(/[^/]+){9}"),
]
_INHERITED = ("*bold*.json", "*events.tsv")


@cache
def _standard_keys() -> dict[str, str]:
    """Return the key that file names have for each entity of pybids: `acq` for `acquisition`."""
    from bids.layout import Config

    keys = {"cohort": "cohort", "processing": "proc", "resolution": "res", "density": "den"}
    for configuration in ("bids", "derivatives"):
        for name, entity in Config.load(configuration).entities.items():
            if key := re.search(r"([a-z]+)-\(", entity.pattern):
                keys[name] = key[1]
    return keys


def _key_of(entity: str) -> str:
    return _standard_keys().get(entity, entity)


class InputIndex:
    """The files of the derivatives and of the raw dataset, for the participants who were asked for.

    No file is opened, and no participant is indexed twice.

    Parameters
    ----------
    root
        The folder of the derivatives.
    raw
        The raw dataset, if there is one.
    filters
        The conditions of `is_selected`.

    Attributes
    ----------
    datasets
        The raw dataset, if it is another folder, and the derivatives.
    unreadable
        By participant, the derivatives whose names could not be taken apart.
    """

    def __init__(self, root: Path, raw: Path | None, filters: Sequence[Filter] = ()) -> None:
        self.root = root
        self.raw = raw
        self.datasets = [root]
        if raw and raw != root:
            self.datasets.insert(0, raw)
        self.filters = filters
        self.unreadable: dict[str, list[Path]] = defaultdict(list)
        self._subjects: set[str] = set()
        # By dataset and participant; None stands for the files at a dataset's top.
        self._files: dict[tuple[Path, str | None], dict[Path, BidsFile]] = defaultdict(dict)
        self._selected: set[Path] = set()

    def files(self, dataset: Path, subject: str) -> list[BidsFile]:
        """Return a participant's files in `root` or `raw`, and those at the top of it."""
        self.include([subject])
        found = self._files[dataset, subject] | self._files[dataset, None]
        return [found[path] for path in sorted(found)]

    def is_selected(self, file: BidsFile) -> bool:
        return file.path in self._selected

    def include(self, subjects: Iterable[str]) -> None:
        """Index, in one go, those of `subjects` (labels without `sub-`) who are not yet indexed."""
        new = set(subjects) - self._subjects
        if not new:
            return
        # The import takes half a second, which `load_study` and --help do without.
        from bids import BIDSLayout, BIDSLayoutIndexer

        with tempfile.TemporaryDirectory(prefix="bayesparc-index-") as name:
            folder = Path(name, "view")
            self._link_into(folder, new)
            configuration = Path(name, "entities.json")
            configuration.write_text(json.dumps(self._configuration()))
            # Sidecars are read later, and only those that are needed: DataLad may not have fetched
            # the others.
            indexer = BIDSLayoutIndexer(ignore=_IGNORED, index_metadata=False)
            layout = BIDSLayout(folder, validate=False, config=str(configuration), indexer=indexer)
            self._take_from(layout)
        self._subjects |= new

    def _link_into(self, view: Path, subjects: set[str]) -> None:
        """Make a folder of links to what is wanted, with a numbered part for each dataset.

        pybids then never meets the other participants, nor a description that it cannot parse.
        """
        for number, dataset in enumerate(self.datasets):
            wanted = [dataset / f"sub-{subject}" for subject in subjects]
            for pattern in _INHERITED:
                wanted += dataset.glob(pattern)
            part = view / str(number)
            part.mkdir(parents=True)
            for path in wanted:
                if path.is_symlink() or path.exists():
                    (part / path.name).symlink_to(path.absolute())

    def _configuration(self) -> dict[str, Any]:
        """Describe to pybids its own entities, and those that pipelines and filters add."""
        keys = {*_standard_keys().values(), *PIPELINE_VERSIONS}
        keys.update(_key_of(one.entity) for one in self.filters)
        patterns = {key: rf"[_/]{re.escape(key)}-({_LABEL})[_.][^/]*$" for key in sorted(keys)}
        patterns |= _OTHER_PATTERNS
        entities = [{"name": name, "pattern": pattern} for name, pattern in patterns.items()]
        return {"name": "bayesparc", "entities": entities}

    def _take_from(self, layout: Any) -> None:
        labels_by_entity = {name: dict(one.files) for name, one in layout.get_entities().items()}
        entities_by_path: dict[str, dict[str, str]] = defaultdict(dict)
        for name, labels in labels_by_entity.items():
            for linked, label in labels.items():
                entities_by_path[linked][name] = label

        selected = set(entities_by_path)
        for one in self.filters:
            in_use = set(labels_by_entity[_key_of(one.entity)].values())
            selected.intersection_update(_matching_files(layout, one, in_use))

        for linked, entities in entities_by_path.items():
            number, *inside = Path(linked).relative_to(layout.root).parts
            dataset = self.datasets[int(number)]
            path = dataset.joinpath(*inside)
            subject = None
            if len(inside) > 1:
                subject = inside[0].removeprefix("sub-")
            if _READABLE_NAME.fullmatch(path.name) and subject in (None, entities.get("sub")):
                self._files[dataset, subject][path] = _as_file(path, entities)
            elif subject and dataset == self.root:
                self.unreadable[subject].append(path)
            if linked in selected:
                self._selected.add(path)


def _as_file(path: Path, entities: dict[str, str]) -> BidsFile:
    """Combine what pybids found in a name with any entities that it was not told of."""
    pairs = dict(_PAIR.findall(path.name))
    labels = {key: entities.get(key, label).replace("-", "") for key, label in pairs.items()}
    return BidsFile(path, labels, entities.get("suffix", ""), entities.get("extension", ""))


def _matching_files(layout: Any, condition: Filter, in_use: set[str]) -> list[str]:
    """Query pybids for one filter. `in_use` are the labels that its entity has in the layout."""
    from bids.layout import Query

    key = _key_of(condition.entity)
    known = {*_standard_keys(), *_standard_keys().values(), *PIPELINE_VERSIONS, *_OTHER_PATTERNS}
    if not in_use and condition.entity not in known:
        raise DataError(
            f"{condition.source}: {condition.entity!r} is not an entity of BIDS or of these files."
            f"{did_you_mean(condition.entity, known)} Correct it, or remove it."
        )
    allowed: list[Any] = []
    for label in condition.labels:
        if label is None:
            allowed.append(Query.NONE)
        elif label == ANY_LABEL:
            allowed.append(Query.ANY)
        elif condition.are_patterns:
            allowed += [one for one in in_use if re.search(label, one, re.IGNORECASE)]
        else:
            allowed += [one for one in in_use if _plain(key, one) == _plain(key, label)]
    # fMRIPrep 1.5 gave its surfaces no suffix.
    if key == "suffix" and "bold" in condition.labels:
        allowed.append(Query.NONE)
    if not allowed:
        return []
    return layout.get(return_type="file", **{key: allowed})


def _plain(key: str, label: str) -> str | None:
    """Spell alike the labels that mean the same: `run-01` and `1`, or `.nii` and `nii`."""
    bare = label.removeprefix(f"{key}-").lstrip(".").replace("-", "")
    return comparable(key, bare)
