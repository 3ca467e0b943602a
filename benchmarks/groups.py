"""Comparisons of simulated people: the error rate in hard groups, and the memory of large ones."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import bidsapp
from benchmarks.harness import Row, isolated, timed
from benchmarks.twins import shares
from bidsapp.simulate.parcels import noise_field

_GRID, _N_SAMPLES = (14, 14), 1000


class Groups(NamedTuple):
    """Two groups of equal means. The first has `spread` times the SD in a `share` of measures."""

    sizes: tuple[int, int]
    spread: float = 1
    share: float = 1
    is_skewed: bool = False

    def __str__(self) -> str:
        words = "{} against {}".format(*self.sizes) + ", skewed" * self.is_skewed
        if self.spread != 1:
            words += f", SD × {self.spread:.2g}"
        return words + f" in {self.share:.0%} of the measures" * (self.share < 1)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return people × measures of smooth noise. Skewed values are gamma, of shape 4."""
        values = noise_field(_GRID, sum(self.sizes), rng, 0, 0.8).T.astype(float)
        if self.is_skewed:
            values = stats.gamma.isf(stats.norm.sf(values), 4) - 4
        values[: self.sizes[0], : round(self.share * values.shape[1])] *= self.spread
        return values


def _erred(case: tuple[Groups, int]) -> Row:
    groups, seed = case
    people = pd.DataFrame({"group": np.repeat(["a", "b"], groups.sizes)})
    values = groups.draw(np.random.default_rng(seed))
    found = bidsapp.compare(values, people, "group", n_permutations=199, random_state=seed)
    return {
        "overall": found.overall_p <= 0.05,
        "family-wise": found.table.p_fwe.min() <= 0.05,
        "warned": bool(found.warnings),
    }


def hard_groups() -> list[Row]:
    """The share of 1,000 samples of smooth noise in which two groups are said to differ"""
    cases = (
        Groups((5, 25), 3),
        Groups((5, 25), 1 / 3),
        Groups((5, 25), 3, 0.5),
        Groups((20, 60), is_skewed=True),
        Groups((20, 60), 3, is_skewed=True),
        Groups((3, 17), 3),
        Groups((3, 17), 3, 0.25),
    )
    return [
        {"": str(groups)} | shares(_erred, [(groups, seed) for seed in range(_N_SAMPLES)])
        for groups in cases
    ]


def _compare_many(n_people: int, n_parcels: int) -> Row:
    rng = np.random.default_rng(0)
    matrices = np.empty((n_people, n_parcels, n_parcels), np.float32)
    for matrix in matrices:
        matrix[:] = np.corrcoef(rng.standard_normal((n_parcels, 200)))
    people = pd.DataFrame({"group": np.arange(n_people) % 2 == 0})
    return {"seconds": timed(bidsapp.compare, matrices, people, "group", n_jobs=2)[0]}


def large_comparison() -> list[Row]:
    """All three steps for 1,000 people × 400 parcels, whose matrices take 0.6 GB"""
    return [isolated(_compare_many, 1000, 400)]
