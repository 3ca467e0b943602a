"""The identity of a result of release 0.3.0 or earlier, from the list of its inputs.

Those releases listed the runs' files, then the mask, the mesh and the grey matter, the atlas of
--name-by, the Stats Model, and last the atlas. Each atlas's image comes before its other files.
"""

import re
from collections.abc import Iterable

from bidsapp.bids.atlases.standard import StandardAtlas
from bidsapp.results.records.identity import GREY_MATTER, Given, Identity
from bidsapp.results.records.settings import Settings

_IMAGES = (".nii", ".nii.gz", ".gii", ".annot", ".npz")
_SIDES = re.compile(r"(?i)(?<![a-z])(?:[lr]h?|left|right)(?![a-z])")


def _name(uri: str) -> str:
    return re.split("[:/]", uri)[-1] if uri.startswith("bids:") else uri


def _is_of_a_run(uri: str) -> bool:
    ending = r"_(bold|desc-brain_mask)\.|\.(dtseries\.nii|tsv)$"
    return uri.startswith("bids:preprocessed:sub-") and bool(re.search(ending, uri))


def _is_grey_matter(uri: str) -> bool:
    return uri.startswith("bids:preprocessed:sub-") and "_label-GM_probseg." in uri


def _belongs_to(uri: str, first: str) -> bool:
    """Tell whether a file is the other hemisphere, probabilities or covariance of an image."""
    name, theirs = _name(uri), _name(first)
    if name.endswith("_stat-covariance_relmat.tsv") or "_stat-probability_" in name:
        return True
    if name.partition("_probseg.")[0] == theirs.partition("_dseg.")[0]:
        return True
    return name.endswith((".gii", ".annot")) and _SIDES.sub("", name) == _SIDES.sub("", theirs)


def _given_images(uris: Iterable[str]) -> list[list[str]]:
    """Return the files of each mask or atlas in turn, without the tables of names."""
    given: list[list[str]] = []
    for uri in uris:
        if _is_of_a_run(uri) or _is_grey_matter(uri) or uri.endswith(".surf.gii"):
            continue
        if given and _belongs_to(uri, given[-1][0]):
            given[-1].append(uri)
        elif uri.endswith(_IMAGES):
            given.append([uri])
    return given


def _answers_to(uri: str, name_by: str) -> bool:
    name, wanted = _name(uri).lower(), name_by.lower()
    if "." in wanted:
        return _SIDES.sub("", name) == _SIDES.sub("", wanted)
    if wanted.startswith(("yeo", "schaefer")):
        return "yeo" in name or "schaefer" in name
    return f"_atlas-{wanted}_" in name


def earlier_identity(uris: Iterable[str], settings: Settings, atlas_title: str | None) -> Identity:
    """Tell which of a participant's inputs were the atlas, the mask and the Stats Model."""
    uris = list(uris)
    images = _given_images(uris)
    atlas = mask = stats_model = None
    if settings.has_atlas and images:
        files = images.pop()
        if not settings.adapts:
            # An unchanged atlas is its labels alone.
            files = [uri for uri in files if not re.search("_stat-|_probseg", uri)] or files
        is_installed = files[0].endswith(".npz") or files[0].startswith("tpl-")
        is_standard = is_installed and StandardAtlas.named(atlas_title or "")
        atlas = Given(files=files, name=atlas_title if is_standard else None)
    if settings.name_by and images and _answers_to(images[-1][0], settings.name_by):
        images.pop()
    if images:
        mask = Given(files=images[0])
    elif any(map(_is_grey_matter, uris)):
        mask = Given(files=[], name=GREY_MATTER, content=GREY_MATTER)
    if settings.stats_model:
        stats_model = Given(files=[uri for uri in uris if _name(uri) == settings.stats_model])
    return Identity(atlas=atlas, mask=mask, stats_model=stats_model)
