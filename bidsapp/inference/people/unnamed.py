"""Columns that matter although nobody named them: families, and marks for exclusion."""

import re
from collections.abc import Iterator

import pandas as pd

from bidsapp.inference.people.columns import spelt
from bidsapp.inference.spelling import option

_FAMILY = re.compile(
    r"(?:rel|bio)?(?:family|fam|twin|twinpair|pair|sibling|sibship|household|mother|father|pedigree)"
    r"(?:id|no|nr|number|code)?"
)
_EXCLUSION = re.compile(r"(?:is|to|qc)?(?:exclu[sd].*|outlier|discard(?:ed)?|reject(?:ed)?)")
_UNMARKED = re.compile(
    r"(?i)0+(?:[.,]0*)?|false|f|no|n|none|include|included|keep|kept|ok|pass|passed|[-.]*"
)


def _plain(heading: object) -> str:
    return re.sub(r"[\W_]", "", str(heading).lower())


def names_families(heading: object) -> bool:
    return bool(_FAMILY.fullmatch(_plain(heading)))


def names_exclusions(heading: object) -> bool:
    return bool(_EXCLUSION.fullmatch(_plain(heading)))


def marked(cells: pd.Series) -> pd.Series:
    """Flag the cells that say anything but no, as 1, yes or a reason does."""
    return cells.map(lambda cell: pd.notna(cell) and not _UNMARKED.fullmatch(spelt(cell))).astype(
        bool
    )


def note_on_families(people: pd.DataFrame) -> Iterator[str]:
    """Warn of a column that seems to name families, if some of these people share one."""
    for name in filter(names_families, people.columns):
        labels = people[name].dropna()
        n_related = labels.duplicated(keep=False).sum()
        # A column such as `twin` may only say yes or no.
        if n_related and (labels.nunique() > 2 or _plain(name).endswith("id")):
            yield (
                f"{n_related} participants share their {name} with another, but were tested as if "
                "unrelated, which finds far too many differences. If they are relatives, add "
                f"{option('family', str(name))}."
            )


def note_on_exclusions(people: pd.DataFrame) -> Iterator[str]:
    for name in filter(names_exclusions, people.columns):
        if (flags := marked(people[name])).any():
            yield (
                f"The column {name} marks {flags.sum()} participants, who were still compared. To "
                f"leave them out, add {option('exclude', str(name))}."
            )
