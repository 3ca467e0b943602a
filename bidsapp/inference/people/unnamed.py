"""Columns that matter although nobody named them: families, and marks for exclusion."""

import re
from collections.abc import Iterator

import pandas as pd

from bidsapp.inference.people.columns import spelt
from bidsapp.inference.spelling import option

# These two match headings in lower case, with only their letters and digits.
_FAMILY = re.compile(
    r"(?:rel|bio)?(?:family|fam|twin|twinpair|pair|sibling|sibship|household|mother|father|pedigree)"
    r"(?:id|no|nr|number|code)?"
)
_EXCLUSION = re.compile(r"(?:is|to|qc)?(?:exclu[sd].*|outlier|discard(?:ed)?|reject(?:ed)?)")
# Cells that say that someone is not to be excluded.
_UNMARKED = re.compile(
    r"(?i)0+(?:[.,]0*)?|false|f|no|n|none|include|included|keep|kept|ok|pass|passed|[-.]*"
)


def _normalised(heading: object) -> str:
    """Turn `Family_ID` into `familyid`."""
    return re.sub(r"[\W_]", "", str(heading).lower())


def names_families(heading: object) -> bool:
    """Tell whether a column's `heading` is one such as `family_id` or `twin_pair`."""
    return bool(_FAMILY.fullmatch(_normalised(heading)))


def names_exclusions(heading: object) -> bool:
    """Tell whether a column's `heading` is one such as `exclude` or `qc_outlier`."""
    return bool(_EXCLUSION.fullmatch(_normalised(heading)))


def _is_mark(cell: object) -> bool:
    if pd.isna(cell):
        return False
    return not _UNMARKED.fullmatch(spelt(cell))


def marked(cells: pd.Series) -> pd.Series:
    """Flag the `cells` that say anything but no, as 1, yes or a reason does."""
    return cells.map(_is_mark).astype(bool)


def note_on_families(people: pd.DataFrame) -> Iterator[str]:
    """Warn of each column that seems to name families, if some of these `people` share one."""
    for name in filter(names_families, people.columns):
        labels = people[name].dropna()
        n_related = labels.duplicated(keep=False).sum()
        # A column such as `twin` may only say yes or no.
        holds_identifiers = labels.nunique() > 2 or _normalised(name).endswith("id")
        if n_related and holds_identifiers:
            yield (
                f"{n_related} participants share their {name} with another, but were tested as if "
                "unrelated, which finds far too many differences. If they are relatives, add "
                f"{option('family', str(name))}."
            )


def note_on_exclusions(people: pd.DataFrame) -> Iterator[str]:
    """Warn of each column that seems to mark some of these `people` for exclusion."""
    for name in filter(names_exclusions, people.columns):
        n_marked = marked(people[name]).sum()
        if n_marked:
            yield (
                f"The column {name} marks {n_marked} participants, who were still compared. To "
                f"leave them out, add {option('exclude', str(name))}."
            )
