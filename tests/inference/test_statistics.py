from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.stats.multitest import multipletests

from bidsapp.inference.answers import holm
from bidsapp.inference.statistics.designs import Design
from bidsapp.inference.statistics.multivariate import together
from bidsapp.inference.statistics.null_maxima import ByProducts, ByResiduals
from bidsapp.inference.statistics.resampling import draw
from bidsapp.inference.statistics.univariate import each_measure
from bidsapp.inference.statistics.weighting import variances_of_people
from bidsapp.simulate.parcels import noise_field


def two_groups(sizes, *covariates):
    matrix = np.c_[np.repeat(np.eye(2), sizes, axis=0), *covariates]
    return Design(matrix, np.eye(1, matrix.shape[1], 1) - np.eye(1, matrix.shape[1]))


def test_two_groups_give_students_and_welchs_t(rng):
    values = rng.standard_normal((30, 17)) * np.repeat([3, 1], [5, 12])
    values[3, 7] = np.nan
    found = each_measure(values, two_groups([5, 12]), 200)
    for t, equal in ((found.t, True), (found.robust_t, False)):
        test = stats.ttest_ind(
            values[:, 5:], values[:, :5], axis=1, equal_var=equal, nan_policy="omit"
        )
        np.testing.assert_allclose(t, test.statistic)
    np.testing.assert_allclose(found.effect, np.nanmean(values[:, 5:], 1) - values[:, :5].mean(1))
    np.testing.assert_allclose(found.p_fdr, stats.false_discovery_control(found.p))
    assert found.dof[0] < 6


def test_a_mean_gets_students_p(rng):
    values = rng.standard_normal((50, 6)) * [1, 1, 2, 3, 1, 5]
    found = each_measure(values, Design(np.ones((6, 1)), np.ones((1, 1))), 20)
    np.testing.assert_allclose(found.p, stats.ttest_1samp(values, 0, axis=1).pvalue, rtol=1e-4)


def test_covariates_give_the_t_of_least_squares(rng):
    values, design = rng.standard_normal((5, 20)), two_groups([8, 12], rng.normal(40, 9, 20))
    estimates, squares = np.linalg.lstsq(design.matrix, values.T)[:2]
    (row,) = design.contrasts
    error = np.sqrt(squares / 17 * (row @ np.linalg.inv(design.matrix.T @ design.matrix) @ row))
    np.testing.assert_allclose(each_measure(values, design, 10).t, row @ estimates / error)


def related(rng, n_groups=2):
    """Return a design with a covariate, for singles, twins and triplets."""
    families = rng.permutation(np.repeat(np.arange(15), [1, 2, 3] * 5))
    groups = np.eye(n_groups)[rng.permutation(30) % n_groups]
    unit = np.eye(n_groups, n_groups + 1)
    contrasts = np.array([unit[b] - unit[a] for b in range(n_groups) for a in range(b)])
    return Design(np.c_[groups, rng.standard_normal(30)], contrasts, families)


def plain_sandwich(design, contrast):
    """Return the estimate's weights, and families × people weights whose squares are its CR2."""
    inverse = np.linalg.pinv(design.matrix)
    leaving = np.eye(30) - design.matrix @ inverse
    weights, rows = contrast @ inverse, []
    for family in np.unique(design.family_labels):
        own = design.family_labels == family
        gain = linalg.fractional_matrix_power(leaving[own][:, own], -0.5)
        rows.append(weights[own] @ gain @ leaving[own])
    return weights, np.array(rows)


def plain_t(values, design):
    parts = [plain_sandwich(design, contrast) for contrast in design.contrasts]
    return np.array([values @ w / np.linalg.norm(values @ rows.T, axis=1) for w, rows in parts])


@given(st.integers(0, 10**6))
def test_relatives_get_the_cr2_error_and_satterthwaites_dof(seed):
    rng = np.random.default_rng(seed)
    design, values = related(rng), rng.standard_normal((4, 30))
    found = each_measure(values, design, 5)
    np.testing.assert_allclose(found.robust_t, plain_t(values, design)[0], rtol=1e-6)
    variances = rng.uniform(0.2, 5, 30)
    rows = plain_sandwich(design, design.contrasts[0])[1]
    covariance = rows * variances @ rows.T
    expected = np.trace(covariance) ** 2 / np.sum(covariance**2)
    assert design.dof(variances) == pytest.approx([expected])


@pytest.mark.parametrize("way", [ByProducts, ByResiduals])
@pytest.mark.parametrize("n_groups", [2, 6])
def test_the_draws_match_a_plain_refit(n_groups, way, rng):
    design, values = related(rng, n_groups), rng.standard_normal((9, 30), np.float32)
    signs, orders = draw(design, 8, 0)
    spreads, null = rng.uniform(0.5, 2, 30).astype(np.float32), way(design)
    flipped = [np.max(plain_t(values * row, design) ** 2, axis=1) for row in signs]
    np.testing.assert_allclose(null.under_flips(values, signs), flipped, rtol=2e-3)
    moved = [values[:, np.argsort(order)] * spreads for order in orders]
    shuffled = [np.max(plain_t(one, design) ** 2, axis=1) for one in moved]
    np.testing.assert_allclose(null.under_shuffles(values, orders, spreads), shuffled, rtol=2e-3)


def test_draws_keep_families_together(rng):
    design = related(rng)
    are_related = np.equal.outer(design.family_labels, design.family_labels)
    signs, orders = draw(design, 50, 0)
    assert all(np.outer(row, row)[are_related].min() == 1 for row in signs)
    assert all(np.array_equal(are_related[order][:, order], are_related) for order in orders)
    assert len(np.unique(orders, axis=0)) == 50


def test_the_overall_p_is_that_of_all_the_ways_to_form_the_groups(rng):
    """Whichever 3 of 8 people are a group, its p is its rank among the 56 such groups."""
    values, p = rng.standard_normal((40, 8)), []
    for members in combinations(range(8), 3):
        matrix = np.c_[np.ones(8), np.isin(np.arange(8), members)]
        p.append(together(values, [np.arange(40)], Design(matrix, np.eye(1, 2, 1)), 20000, 0).p[0])
    np.testing.assert_allclose(np.sort(p), np.arange(1, 57) / 56, atol=0.012)


def test_each_persons_variance_is_found(rng):
    variances = np.repeat([9, 1], [5, 25])
    values = rng.standard_normal((2000, 30)) * variances**0.5 * rng.uniform(0.1, 10, (2000, 1))
    found = variances_of_people(values, two_groups([5, 25], rng.standard_normal(30)).basis)
    np.testing.assert_allclose(found / found[5:].mean(), variances, rtol=0.15)


def test_every_pattern_of_gaps_is_tested(rng):
    values = np.where(rng.random((300, 24)) < 0.15, np.nan, rng.standard_normal((300, 24)))
    values[0, 1:12] = np.nan
    found = each_measure(values, two_groups([12, 12]), 20)
    expected = stats.ttest_ind(values[1:, 12:], values[1:, :12], axis=1, nan_policy="omit")
    np.testing.assert_allclose(found.t, np.r_[np.nan, expected.statistic])


@given(st.lists(st.floats(0, 1), min_size=1, max_size=5))
def test_holms_correction(p):
    expected = [np.nan, *multipletests(p, method="holm")[1]]
    np.testing.assert_allclose(holm(np.array([np.nan, *p])), expected)


@pytest.mark.parametrize(
    ("sizes", "spread", "is_skewed"), [([5, 25], 3, False), ([20, 60], 1, True)]
)
def test_errors_and_intervals_hold_in_small_or_skewed_groups(sizes, spread, is_skewed, rng):
    design, rows = two_groups(sizes), []
    for seed in range(1000):
        noise = noise_field((14, 14), sum(sizes), rng, 0, 0.8).reshape(-1, sum(sizes))
        if is_skewed:
            noise = stats.gamma.isf(stats.norm.sf(noise), 4)
        noise *= np.repeat([spread, 1], sizes)
        found = each_measure(noise, design, 199, seed)
        overall = together(noise, [np.arange(len(noise))], design, 199, seed).p[0]
        low, high = found.interval
        rows.append((found.p_fwe.min() <= 0.05, overall <= 0.05, np.mean(low * high > 0)))
    assert np.mean(rows, axis=0) == pytest.approx([0.045, 0.05, 0.05], abs=0.02)


def test_the_overall_test_holds_in_gaps_that_one_group_has(rng):
    errors = []
    for seed in range(400):
        noise = noise_field((10, 10), 40, rng, 0, 0.8).reshape(-1, 40) + 5
        noise[:50, :8] = np.nan
        errors.append(together(noise, [np.arange(100)], two_groups([20, 20]), 199, seed).p[0])
    assert 0.02 <= np.mean(np.array(errors) <= 0.05) <= 0.08


@pytest.mark.parametrize(
    ("sizes", "spreads"), [([15, 15], [1, 1]), ([10, 30], [3, 1]), ([10, 30], [1, 3])]
)
def test_the_family_wise_error_holds_with_a_covariate_that_differs(sizes, spreads, rng):
    errors = []
    for seed in range(700):
        age = rng.standard_normal(sum(sizes)) + np.repeat([0, 1], sizes)
        noise = noise_field((7, 7), sum(sizes), rng, 0, 0.8) * np.repeat(spreads, sizes)
        found = each_measure(noise + 2 * age, two_groups(sizes, age), 199, seed)
        errors.append(found.p_fwe.min() <= 0.05)
        assert errors[-1] == (np.abs(found.z).max() > found.threshold(0.05)) or found.p.min() > 0.05
    assert 0.03 <= np.mean(errors) <= 0.07


def test_several_groups_report_the_pair_that_differs(rng):
    pairs = np.array([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])
    values = rng.standard_normal((20, 24)) + np.outer(np.arange(20) == 4, np.repeat([0, 4, -4], 8))
    found = each_measure(values, Design(np.repeat(np.eye(3), 8, axis=0), pairs), 500)
    assert (np.flatnonzero(found.p_fwe < 0.05).tolist(), found.contrast[4]) == ([4], 2)
    assert found.effect[4] == pytest.approx(-8, abs=1.5)
