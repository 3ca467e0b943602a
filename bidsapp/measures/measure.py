"""A measure: something that each person has for every parcel or edge of a shared atlas."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bidsapp.results.cohort import Cohort
from bidsapp.results.records.identity import Part


@dataclass(frozen=True)
class Values:
    """A measure in a cohort.

    Attributes
    ----------
    values : (n_items, n_results) array
        NaN where a result lacks an item, which is a parcel or an edge.
    labels : DataFrame with a row for each item
        Its `parcel`, and any of `other_parcel`, `task_contrast` and `unit`.
    """

    values: np.ndarray
    labels: pd.DataFrame

    def where(self, items: np.ndarray) -> "Values":
        """Keep the items that are flagged in (n_items,) `items`."""
        labels = self.labels[items].reset_index(drop=True)
        return Values(self.values[items], labels)


@dataclass(frozen=True)
class Measure:
    """One row of `registry.MEASURES`: how to read a measure, and how to present it.

    Attributes
    ----------
    stat
        The `stat` entity of its comparison's table. With an `other_parcel`, it is a connectome.
    read
        Returns its values, or None if the cohort's results do not have it.
    must_agree
        The parts of the results' identities that its values depend on.
    heading, noun, hint
        Its section's heading, its name in a sentence, and how to read the section.
    description
        What the sidecar says of its table.
    axis_label, axis_factor
        What the axis of each person's values shows, and what the values are multiplied by for that.
    is_of_task
        Whether it comes from the GLM, and so is asked for by a BIDS Stats Model.
    """

    stat: str
    read: Callable[[Cohort], Values | None]
    must_agree: frozenset[Part]
    heading: str
    noun: str
    hint: str
    description: str
    axis_label: str = ""
    axis_factor: float = 1
    is_of_task: bool = False

    @property
    def whole(self) -> str:
        """Name its row among the overall tests."""
        if self.stat == "edges":
            return "connectome"
        return self.stat
