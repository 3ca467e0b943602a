"""What a participant's result measured, by content and not by name."""

from typing import Literal, get_args

from msgspec import Struct

# The parts of an identity that pooled numbers can depend on. `glm` is the design and the contrasts.
Part = Literal["atlas", "mask", "cleaning", "glm"]
ALL_PARTS: frozenset[Part] = frozenset(get_args(Part))
# The value of --mask that stands for each participant's own grey matter.
GREY_MATTER = "gm"


class Given(Struct, frozen=True, kw_only=True):
    """An atlas, a mask or a Stats Model that a command was given.

    Attributes
    ----------
    files
        The URIs of the inputs that hold it, the one that its flag named first.
    name
        What its flag said, if that was no file: a standard atlas, or `GREY_MATTER`.
    content
        A checksum of what it means for the data, which saving it again does not change. Releases
        before 0.4.0 kept only the checksums of the files.
    """

    files: list[str]
    name: str | None = None
    content: str | None = None


class Identity(Struct, frozen=True, kw_only=True):
    """What must agree between participants, besides their settings and the model's revision.

    Attributes
    ----------
    atlas, mask, stats_model
        Those of --atlas, --mask and --model; None without the flag.
    contrasts
        The weights of each task contrast, by its label and then by regressor. None for releases
        before 0.4.0, which kept those in the sidecars alone.
    """

    atlas: Given | None = None
    mask: Given | None = None
    stats_model: Given | None = None
    contrasts: dict[str, dict[str, float]] | None = None
