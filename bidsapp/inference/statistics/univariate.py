"""Testing each of many measures by itself, with the family-wise error held by their maximum.

Sign flips alone err too often in skewed values and in small groups, and shuffles alone where the
groups' variances differ. So a measure must pass under both.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special, stats

from bidsapp import runtime
from bidsapp.arrays import row_chunks, sample_rows
from bidsapp.glm.thresholds import t_to_z
from bidsapp.inference.statistics.designs import Design
from bidsapp.inference.statistics.gaps import (
    testable_patterns,
    unit_residuals,
    without_empty_people,
)
from bidsapp.inference.statistics.null_maxima import NullMaxima, null_maxima
from bidsapp.inference.statistics.resampling import TIE_TOLERANCE, draw
from bidsapp.inference.statistics.weighting import variances_of_people

T = TypeVar("T")
# Takes the number of measures that were just done.
ReportProgress = Callable[[int], None]

# The default size of a null distribution. A p of 0.05 then has a standard error of 0.003.
N_DRAWS = 5000
# Blocks of measures between two reports of progress.
_BLOCKS_AT_ONCE = 16
# Keeps a variance, which is a divisor, above 0 where the model fits exactly.
_LEAST_VARIANCE = 1e-300
# The fields of `Tested` that have a value for each measure.
_STATISTICS = ("contrast", "effect", "t", "error", "dof", "z", "residual_sd")


@dataclass(frozen=True)
class Tested:
    """The test of each measure. Arrays over the measures are NaN where one could not be tested.

    Attributes
    ----------
    n_contrasts : int
        The number of the design's contrasts.
    maxima : (n_draws,) array
        The null distribution of the highest |z| of any measure and contrast, in rising order.
    contrast : (n_measures,) array of float
        The row of the design's contrasts with the strongest evidence, which the others describe.
    effect, t : (n_measures,) arrays
        Its estimate, and its t value for independent people of equal variance.
    error, dof, z : (n_measures,) arrays
        Its robust standard error, the degrees of freedom of that, and the z score that they give.
    residual_sd : (n_measures,) array
        The SD that the model leaves.
    """

    n_contrasts: int
    maxima: np.ndarray
    contrast: np.ndarray
    effect: np.ndarray
    t: np.ndarray
    error: np.ndarray
    dof: np.ndarray
    z: np.ndarray
    residual_sd: np.ndarray

    @property
    def robust_t(self) -> np.ndarray:
        """Return the t that allows for unequal variances and for relatives."""
        return self.effect / self.error

    @property
    def p(self) -> np.ndarray:
        """Return the two-sided p, multiplied by the number of contrasts."""
        one_sided = special.ndtr(-np.abs(self.z))
        return np.minimum(2 * self.n_contrasts * one_sided, 1)

    @property
    def p_fwe(self) -> np.ndarray:
        """Return the share of the `maxima` that reach each |z|, or `p` if that is higher."""
        n_draws = len(self.maxima)
        n_below = np.searchsorted(self.maxima, np.abs(self.z) * (1 - TIE_TOLERANCE))
        # The observed data count as one more draw.
        p = (n_draws - n_below + 1) / (n_draws + 1)
        return np.maximum(p, self.p)

    @property
    def p_fdr(self) -> np.ndarray:
        """Return `p` after Benjamini and Hochberg's correction, over the tested measures."""
        p = self.p
        is_tested = np.isfinite(p)
        p[is_tested] = stats.false_discovery_control(p[is_tested])
        return p

    @property
    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the effect's 95% interval, which excludes 0 just where `p` is under 0.05."""
        tail = 0.025 / self.n_contrasts
        quantile = special.stdtrit(np.maximum(self.dof, 1), 1 - tail)
        margin = quantile * self.error
        return self.effect - margin, self.effect + margin

    def columns(self) -> dict[str, np.ndarray]:
        """Return what a table of the measures shows, by the names of its columns."""
        return {
            "effect": self.effect,
            "t": self.t,
            "p": self.p,
            "p_fwe": self.p_fwe,
            "p_fdr": self.p_fdr,
            "robust_t": self.robust_t,
            "dof": self.dof,
        }

    def threshold(self, alpha: float) -> float:
        """Return the |z| over which `p_fwe` is at most `alpha`."""
        n_above = max(int(alpha * (len(self.maxima) + 1)), 1)
        corrected = self.maxima[-n_above] * (1 + TIE_TOLERANCE)
        uncorrected = -special.ndtri(alpha / 2 / self.n_contrasts)
        return float(max(corrected, uncorrected))


def each_measure(
    values: np.ndarray, design: Design, n_draws: int = N_DRAWS, seed: int = 0
) -> Tested:
    """Test each measure in the people who have it.

    Parameters
    ----------
    values : (n_measures, n_people) array
        NaN marks what someone lacks.
    design
        The model, with a row for each person.
    n_draws, seed
        The size of the null distribution, and the seed that it is drawn from.
    """
    design, values = without_empty_people(design, values)
    n_measures = len(values)
    n_contrasts = len(design.contrasts)
    statistics = {name: np.full(n_measures, np.nan) for name in _STATISTICS}
    maxima = np.zeros(n_draws)
    if not design.is_testable:
        return Tested(n_contrasts=n_contrasts, maxima=maxima, **statistics)

    signs, orders = draw(design, n_draws, seed)
    residuals, is_tested = unit_residuals(values, design)
    n_passes = 1 if orders is None else 2
    report_progress = _progress_reporter(n_passes * n_measures)

    test_block = partial(_test_block, values, residuals, signs)
    for batch in _batches(_blocks(values, design)):
        outcomes = runtime.map_threads(test_block, batch)
        for block, (block_statistics, t_squared) in zip(batch, outcomes, strict=True):
            for name in _STATISTICS:
                statistics[name][block.measures] = block_statistics[name]
            _raise_maxima(maxima, t_squared, block.dof)
        report_progress(sum(len(block.measures) for block in batch))
    for name in _STATISTICS:
        statistics[name][~is_tested] = np.nan

    maxima.sort()
    if orders is not None:
        shuffled_maxima = _shuffled_maxima(residuals, design, orders, report_progress)
        # The higher of each quantile gives the larger of the two p values.
        maxima = np.maximum(maxima, np.sort(shuffled_maxima))
    return Tested(n_contrasts=n_contrasts, maxima=maxima, **statistics)


class _Block(NamedTuple):
    """Some measures that the same people have, and what is fitted to those.

    Attributes
    ----------
    measures, people, design
        As in `gaps.Pattern`.
    dof : (n_contrasts,) array
        The degrees of freedom of the robust standard errors.
    null
        Finds the highest t² under each draw.
    """

    measures: np.ndarray
    people: np.ndarray
    design: Design
    dof: np.ndarray
    null: NullMaxima


def _blocks(values: np.ndarray, design: Design) -> Iterator[_Block]:
    """Cut the testable rows of (n_measures, n_people) into blocks."""
    for measures, people, pattern_design in testable_patterns(values, design):
        n_people, n_columns = pattern_design.matrix.shape
        if n_columns == 1:
            # The t of a single mean only gets more cautious where people's variances differ.
            variances = np.ones(n_people)
        else:
            sampled_rows = measures[sample_rows(len(measures))]
            sample = values[np.ix_(sampled_rows, people)]
            variances = variances_of_people(sample, pattern_design.basis)
        dof = pattern_design.dof(variances)
        null = null_maxima(pattern_design)
        for rows in row_chunks(len(measures), 1, null.n_measures_at_once):
            yield _Block(
                measures=measures[rows], people=people, design=pattern_design, dof=dof, null=null
            )


def _statistics(values: np.ndarray, design: Design, dof: np.ndarray) -> dict[str, np.ndarray]:
    """Return `_STATISTICS` for (n_measures, n_people) without gaps. `dof` is (n_contrasts,)."""
    n_measures, n_people = values.shape
    families = design.families
    residuals = design.residuals(values)
    effects = values @ design.weights.T  # (n_measures, n_contrasts), as are the next three
    variances = families.products(residuals) @ families.pair_weights(design.robust_weights).T
    errors = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    z = t_to_z(effects / errors, dof)
    contrast = np.abs(z).argmax(axis=1)
    strongest = (np.arange(n_measures), contrast)

    residual_dof = n_people - design.basis.shape[1]
    residual_variance = np.sum(residuals**2, axis=1) / residual_dof
    residual_sd = np.sqrt(np.maximum(residual_variance, _LEAST_VARIANCE))
    ordinary_errors = residual_sd * np.sqrt(design.spread()[contrast])
    return {
        "contrast": contrast,
        "effect": effects[strongest],
        "t": effects[strongest] / ordinary_errors,
        "error": errors[strongest],
        "dof": dof[contrast],
        "z": z[strongest],
        "residual_sd": residual_sd,
    }


def _with_full_variance(residuals: np.ndarray, design: Design) -> np.ndarray:
    """Give (n_measures, n_people) residuals back the variance that the null model's fit took."""
    adjusted = design.families.adjust_for_leverage(residuals, design.null_basis, power=-0.5)
    return adjusted.astype(np.float32)


def _test_block(
    values: np.ndarray, residuals: np.ndarray, signs: np.ndarray, block: _Block
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return a block's `_statistics`, and (n_draws, n_contrasts): its highest t² under each flip.

    `values` and `residuals` are (n_measures, n_people), and `signs` is (n_draws, n_people); all
    three are of everyone.
    """
    cells = np.ix_(block.measures, block.people)
    statistics = _statistics(values[cells].astype(float), block.design, block.dof)
    if not block.people.all():
        signs = signs[:, block.people]
    block_residuals = _with_full_variance(residuals[cells], block.design)
    return statistics, block.null.under_flips(block_residuals, signs)


def _raise_maxima(maxima: np.ndarray, t_squared: np.ndarray, dof: np.ndarray) -> None:
    """Raise (n_draws,) highest z in place, by (n_draws, n_contrasts) t² of (n_contrasts,) `dof`."""
    # No z is higher than its t, so the other draws need not be converted.
    candidates = np.flatnonzero(t_squared.max(axis=1) > maxima**2)
    dofs = np.broadcast_to(dof, t_squared.shape)[candidates]
    z = t_to_z(np.sqrt(t_squared[candidates]), dofs)
    maxima[candidates] = np.maximum(maxima[candidates], z.max(axis=1))


def _shuffled_maxima(
    residuals: np.ndarray, design: Design, orders: np.ndarray, report_progress: ReportProgress
) -> np.ndarray:
    """Return (n_draws,) highest z of (n_measures, n_people), under (n_draws, n_people) `orders`.

    Everyone is shuffled: a gap moves with its person, as a residual of 0.
    """
    null = null_maxima(design)
    variances = variances_of_people(residuals, design.basis)
    dof = design.dof(variances)
    spreads = np.sqrt(variances).astype(np.float32)

    def highest(rows: slice) -> np.ndarray:
        equalised = _with_full_variance(residuals[rows], design) / spreads
        return null.under_shuffles(equalised, orders, spreads)

    maxima = np.zeros(len(orders))
    blocks = row_chunks(len(residuals), 1, null.n_measures_at_once)
    for batch in _batches(blocks):
        for t_squared in runtime.map_threads(highest, batch):
            _raise_maxima(maxima, t_squared, dof)
        report_progress(sum(rows.stop - rows.start for rows in batch))
    return maxima


def _batches(items: Iterator[T]) -> Iterator[list[T]]:
    """Take `_BLOCKS_AT_ONCE` items at a time."""
    while batch := list(islice(items, _BLOCKS_AT_ONCE)):
        yield batch


def _progress_reporter(total: int) -> ReportProgress:
    """Return a function that adds up what is done, and tells the runtime's `progress`."""
    progress = runtime.current().progress
    n_done = 0

    def report_progress(n_more: int) -> None:
        nonlocal n_done
        n_done += n_more
        if progress:
            progress(n_done, total)

    return report_progress
