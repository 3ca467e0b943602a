"""What is known of an atlas's labels, whichever file told it."""

import re
from typing import NamedTuple

_BACKGROUND = re.compile(
    r"\?\?\?|[*.]+|(ctx.[lr]h.)?unknown|unlabell?ed|unclassified|none|null|background.*"
    r"|clear label|.*medial.?wall",
    re.IGNORECASE,
)


class Label(NamedTuple):
    """`name` is empty where a table gives only networks. `colour` is RGB from 0 to 1."""

    name: str
    colour: tuple[float, ...] | None = None
    network: str | None = None


Legend = dict[int, Label]


class Unnumbered(Legend):
    """A legend from a table without numbers, which has only the order of its rows to go by."""

    @classmethod
    def of(cls, labels: list[Label]) -> "Unnumbered":
        return cls(enumerate(labels, 0 if labels and is_background(labels[0].name) else 1))


class Joined(Legend):
    """A legend whose names were put together from several columns of text."""


def is_background(name: str) -> bool:
    return bool(_BACKGROUND.fullmatch(name))
