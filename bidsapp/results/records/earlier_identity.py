"""The identity of a result of release 0.3.0 or earlier, from the list of its inputs.

Those releases listed the runs' files, then the mask, the mesh and the grey matter, the atlas of
--name-by, the Stats Model, and last the atlas. Each atlas's image comes before its other files.
"""

import re
from collections.abc import Iterable

from bidsapp.bids.atlases.standard import StandardAtlas
from bidsapp.results.records.identity import GREY_MATTER, Given, Identity
from bidsapp.results.records.settings import Settings

_IMAGE_EXTENSIONS = (".nii", ".nii.gz", ".gii", ".annot", ".npz")
# A word for a hemisphere in a file's name: L, R, lh, rh, left or right.
_HEMISPHERE = re.compile(r"(?i)(?<![a-z])(?:[lr]h?|left|right)(?![a-z])")
# A run's BOLD, its brain mask, or one of its tables.
_RUN_ENDING = re.compile(r"_(bold|desc-brain_mask)\.|\.(dtseries\.nii|tsv)$")
_PARTICIPANT_URI = "bids:preprocessed:sub-"


def _file_name(uri: str) -> str:
    if not uri.startswith("bids:"):
        return uri
    return re.split("[:/]", uri)[-1]


def _is_of_a_run(uri: str) -> bool:
    return uri.startswith(_PARTICIPANT_URI) and _RUN_ENDING.search(uri) is not None


def _is_grey_matter(uri: str) -> bool:
    return uri.startswith(_PARTICIPANT_URI) and "_label-GM_probseg." in uri


def _alike_but_for_hemisphere(name: str, other_name: str) -> bool:
    return _HEMISPHERE.sub("", name) == _HEMISPHERE.sub("", other_name)


def _belongs_to(uri: str, image_uri: str) -> bool:
    """Tell whether a file is the other hemisphere, probabilities or covariance of an image."""
    name = _file_name(uri)
    image_name = _file_name(image_uri)
    if name.endswith("_stat-covariance_relmat.tsv") or "_stat-probability_" in name:
        return True
    if name.partition("_probseg.")[0] == image_name.partition("_dseg.")[0]:
        return True
    return name.endswith((".gii", ".annot")) and _alike_but_for_hemisphere(name, image_name)


def _masks_and_atlases(uris: Iterable[str]) -> list[list[str]]:
    """Return the files of each mask or atlas in turn, without the tables of names."""
    images: list[list[str]] = []
    for uri in uris:
        if _is_of_a_run(uri) or _is_grey_matter(uri) or uri.endswith(".surf.gii"):
            continue
        if images and _belongs_to(uri, images[-1][0]):
            images[-1].append(uri)
        elif uri.endswith(_IMAGE_EXTENSIONS):
            images.append([uri])
    return images


def _is_name_by(uri: str, name_by: str) -> bool:
    """Tell whether a file is the atlas of --name-by, which is a file's name or a standard one."""
    name = _file_name(uri).lower()
    wanted = name_by.lower()
    if "." in wanted:
        return _alike_but_for_hemisphere(name, wanted)
    if wanted.startswith(("yeo", "schaefer")):
        return "yeo" in name or "schaefer" in name
    return f"_atlas-{wanted}_" in name


def _atlas(files: list[str], settings: Settings, title: str | None) -> Given:
    """Describe the atlas that was read from these files."""
    if not settings.adapts:
        # An unchanged atlas is its labels alone.
        label_files = [uri for uri in files if not re.search("_stat-|_probseg", uri)]
        files = label_files or files
    is_installed = files[0].endswith(".npz") or files[0].startswith("tpl-")
    if is_installed and StandardAtlas.named(title or ""):
        return Given(files=files, name=title)
    return Given(files=files)


def earlier_identity(uris: Iterable[str], settings: Settings, atlas_title: str | None) -> Identity:
    """Tell which of a participant's inputs were the atlas, the mask and the Stats Model.

    Parameters
    ----------
    uris
        The record's inputs, in its order.
    settings, atlas_title
        Those of the record and of its summary.
    """
    uris = list(uris)
    images = _masks_and_atlases(uris)

    # The atlases come last. What is left after taking them off is the mask.
    atlas = None
    if settings.has_atlas and images:
        atlas = _atlas(images.pop(), settings, atlas_title)
    if settings.name_by and images and _is_name_by(images[-1][0], settings.name_by):
        images.pop()

    mask = None
    if images:
        mask = Given(files=images[0])
    elif any(_is_grey_matter(uri) for uri in uris):
        mask = Given(files=[], name=GREY_MATTER, content=GREY_MATTER)

    stats_model = None
    if settings.stats_model:
        model_files = [uri for uri in uris if _file_name(uri) == settings.stats_model]
        stats_model = Given(files=model_files)
    return Identity(atlas=atlas, mask=mask, stats_model=stats_model)
