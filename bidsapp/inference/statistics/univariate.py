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
from bidsapp.inference.statistics.resampling import draw
from bidsapp.inference.statistics.weighting import variances_of_people

T = TypeVar("T")
# Takes the number of measures that were just done.
Tick = Callable[[int], None]

N_DRAWS = 5000
# Blocks of measures between two reports of progress.
_BLOCKS_AT_ONCE = 16
# Rounding must not lift a measure over the draw that changes nothing.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Tested:
    """From `contrast` on, there is one value for each measure, or NaN where it could not be tested.

    Attributes
    ----------
    n_contrasts
        The number of the design's contrasts.
    maxima : (n_draws,) array
        The highest |z| of any measure and contrast by chance, in rising order.
    contrast
        The row of the design's contrasts with the strongest evidence, which the others describe.
    effect, t
        Its estimate, and its t value for independent people of equal variance.
    error, dof, z
        Its robust standard error, the degrees of freedom of that, and the z score that they give.
    residual_sd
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
        return self.effect / self.error

    @property
    def p(self) -> np.ndarray:
        """Return the two-sided p, multiplied by the number of contrasts."""
        return np.minimum(2 * self.n_contrasts * special.ndtr(-np.abs(self.z)), 1)

    @property
    def p_fwe(self) -> np.ndarray:
        n_below = np.searchsorted(self.maxima, np.abs(self.z) * (1 - _ROUNDING))
        p = (len(self.maxima) - n_below + 1) / (len(self.maxima) + 1)
        return np.maximum(p, self.p)

    @property
    def p_fdr(self) -> np.ndarray:
        p = self.p
        is_tested = np.isfinite(p)
        p[is_tested] = stats.false_discovery_control(p[is_tested])
        return p

    @property
    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the effect's 95% interval, which excludes 0 just where `p` is under 0.05."""
        quantile = special.stdtrit(np.maximum(self.dof, 1), 1 - 0.025 / self.n_contrasts)
        return self.effect - quantile * self.error, self.effect + quantile * self.error

    def columns(self) -> dict[str, np.ndarray]:
        names = "effect", "t", "p", "p_fwe", "p_fdr", "robust_t", "dof"
        return {name: getattr(self, name) for name in names}

    def threshold(self, alpha: float) -> float:
        """Return the |z| over which `p_fwe` is at most `alpha`."""
        n_above = max(int(alpha * (len(self.maxima) + 1)), 1)
        uncorrected = -special.ndtri(alpha / 2 / self.n_contrasts)
        return float(max(self.maxima[-n_above] * (1 + _ROUNDING), uncorrected))


class _Block(NamedTuple):
    """Some measures that the same people have, and what is fitted to those."""

    measures: np.ndarray
    people: np.ndarray
    design: Design
    dof: np.ndarray
    null: NullMaxima


def _blocks(values: np.ndarray, design: Design) -> Iterator[_Block]:
    for measures, people, own in testable_patterns(values, design):
        probes = values[np.ix_(measures[sample_rows(len(measures))], people)]
        # The t of a single mean only gets more cautious where people's variances differ.
        is_mean = own.matrix.shape[1] == 1
        variances = np.ones(len(own.matrix)) if is_mean else variances_of_people(probes, own.basis)
        dof, null = own.dof(variances), null_maxima(own)
        for rows in row_chunks(len(measures), 1, null.n_measures_at_once):
            yield _Block(measures[rows], people, own, dof, null)


def _statistics(values: np.ndarray, design: Design, dof: np.ndarray) -> np.ndarray:
    """Return the arrays of `Tested` from `contrast` on, for (n_measures, n_people) without gaps."""
    families, residuals = design.families, design.residuals(values)
    effects = values @ design.weights.T
    variances = families.products(residuals) @ families.squaring(design.robust_weights).T
    errors = np.sqrt(np.maximum(variances, 1e-300))
    z = t_to_z(effects / errors, dof)
    contrast = np.abs(z).argmax(axis=1)
    best = np.arange(len(values)), contrast
    n_free = values.shape[1] - design.basis.shape[1]
    residual_sd = np.sqrt(np.maximum(np.sum(residuals**2, axis=1) / n_free, 1e-300))
    t = effects[best] / (residual_sd * np.sqrt(design.spread()[contrast]))
    return np.array([contrast, effects[best], t, errors[best], dof[contrast], z[best], residual_sd])


def _resampled(residuals: np.ndarray, design: Design) -> np.ndarray:
    """Give the null model's residuals back the variance that fitting it took from them."""
    return design.families.powered(residuals, design.null_basis, -0.5).astype(np.float32)


def _test_block(
    values: np.ndarray, residuals: np.ndarray, signs: np.ndarray, block: _Block
) -> tuple[np.ndarray, np.ndarray]:
    """Return a block's `_statistics`, and its highest t² under each flip."""
    own = np.ix_(block.measures, block.people)
    statistics = _statistics(values[own].astype(float), block.design, block.dof)
    signs = signs if block.people.all() else signs[:, block.people]
    return statistics, block.null.under_flips(_resampled(residuals[own], block.design), signs)


def _raise_maxima(maxima: np.ndarray, squares: np.ndarray, dof: np.ndarray) -> None:
    """Raise each draw's highest z by (n_draws, n_contrasts) t². No z is higher than its t."""
    higher = np.flatnonzero(squares.max(axis=1) > maxima**2)
    z = t_to_z(np.sqrt(squares[higher]), np.broadcast_to(dof, squares.shape)[higher]).max(axis=1)
    maxima[higher] = np.maximum(maxima[higher], z)


def _shuffled_maxima(
    residuals: np.ndarray, design: Design, orders: np.ndarray, tick: Tick
) -> np.ndarray:
    """Shuffle everyone: a gap moves with its person, as a residual of 0."""
    null = null_maxima(design)
    variances = variances_of_people(residuals, design.basis)
    dof, spreads = design.dof(variances), np.sqrt(variances).astype(np.float32)

    def highest(rows: slice) -> np.ndarray:
        return null.under_shuffles(_resampled(residuals[rows], design) / spreads, orders, spreads)

    maxima = np.zeros(len(orders))
    for batch in _batches(row_chunks(len(residuals), 1, null.n_measures_at_once)):
        for squares in runtime.map_threads(highest, batch):
            _raise_maxima(maxima, squares, dof)
        tick(sum(rows.stop - rows.start for rows in batch))
    return maxima


def _batches(items: Iterator[T]) -> Iterator[list[T]]:
    while batch := list(islice(items, _BLOCKS_AT_ONCE)):
        yield batch


def _ticker(total: int) -> Tick:
    progress, done = runtime.current().progress, 0

    def tick(amount: int) -> None:
        nonlocal done
        done += amount
        if progress:
            progress(done, total)

    return tick


def each_measure(
    values: np.ndarray, design: Design, n_draws: int = N_DRAWS, seed: int = 0
) -> Tested:
    """Test (n_measures, n_people), in which NaN marks what someone lacks."""
    design, values = without_empty_people(design, values)
    columns, maxima = np.full((7, len(values)), np.nan), np.zeros(n_draws)
    if not design.is_testable:
        return Tested(len(design.contrasts), maxima, *columns)
    signs, orders = draw(design, n_draws, seed)
    residuals, is_tested = unit_residuals(values, design)
    tick = _ticker(len(values) * (1 if orders is None else 2))
    for batch in _batches(_blocks(values, design)):
        found = runtime.map_threads(partial(_test_block, values, residuals, signs), batch)
        for block, (statistics, squares) in zip(batch, found, strict=True):
            columns[:, block.measures] = statistics
            _raise_maxima(maxima, squares, block.dof)
        tick(sum(len(block.measures) for block in batch))
    columns[:, ~is_tested] = np.nan
    maxima.sort()
    if orders is not None:
        maxima = np.maximum(maxima, np.sort(_shuffled_maxima(residuals, design, orders, tick)))
    return Tested(len(design.contrasts), maxima, *columns)
