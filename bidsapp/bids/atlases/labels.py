"""What is known of an atlas's labels, whichever file told it."""

import re
from typing import NamedTuple

# Names that atlases give to what lies outside all their parcels.
_BACKGROUND = re.compile(
    r"\?\?\?|[*.]+|(ctx.[lr]h.)?unknown|unlabell?ed|unclassified|none|null|background.*"
    r"|clear label|.*medial.?wall",
    re.IGNORECASE,
)


class Label(NamedTuple):
    """What is known of one label.

    Attributes
    ----------
    name
        Empty where a table gives only networks.
    colour
        RGB from 0 to 1.
    network
        The network that a table puts it in.
    """

    name: str
    colour: tuple[float, ...] | None = None
    network: str | None = None


# By the number that each label has in the image.
Legend = dict[int, Label]


class Unnumbered(Legend):
    """A legend from a table without numbers, which has only the order of its rows to go by."""

    @classmethod
    def of(cls, labels: list[Label]) -> "Unnumbered":
        """Number the rows from 1, or from 0 if the first is the background."""
        if labels and is_background(labels[0].name):
            return cls(enumerate(labels))
        return cls(enumerate(labels, 1))


class Joined(Legend):
    """A legend whose names were put together from several columns of text."""


def shifted(legend: Legend, shift: int) -> Legend:
    """Raise the number of every label by `shift`."""
    return {index + shift: label for index, label in legend.items()}


def is_background(name: str) -> bool:
    """Tell whether a name, such as `???` or `Medial_Wall`, stands for no parcel."""
    return bool(_BACKGROUND.fullmatch(name))
