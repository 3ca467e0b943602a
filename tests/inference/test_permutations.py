import numpy as np
import pytest
from scipy import linalg, stats

from bidsapp.inference.permutations import Design, _Fit, compare
from bidsapp.simulate.parcels import noise_field


def two_groups(sizes, *covariates):
    matrix = np.c_[np.repeat(np.eye(2), sizes, axis=0), *covariates]
    return Design(matrix, np.eye(1, matrix.shape[1], 1) - np.eye(1, matrix.shape[1]))


def test_two_groups_give_students_and_welchs_t(rng):
    values = rng.standard_normal((30, 17)) * np.repeat([3, 1], [5, 12])
    values[3, 7] = np.nan
    found = compare(values, two_groups([5, 12]), 200)
    for t, equal in ((found.t, True), (found.robust_t, False)):
        test = stats.ttest_ind(
            values[:, 5:], values[:, :5], axis=1, equal_var=equal, nan_policy="omit"
        )
        np.testing.assert_allclose(t, test.statistic)
    np.testing.assert_allclose(found.effect, np.nanmean(values[:, 5:], 1) - values[:, :5].mean(1))
    np.testing.assert_allclose(found.p_fdr, stats.false_discovery_control(found.p))
    assert found.dof[0] < 6


def test_covariates_give_the_t_of_least_squares(rng):
    values, design = rng.standard_normal((5, 20)), two_groups([8, 12], rng.normal(40, 9, 20))
    estimates, squares = np.linalg.lstsq(design.matrix, values.T)[:2]
    (row,) = design.contrasts
    error = np.sqrt(squares / 17 * (row @ np.linalg.inv(design.matrix.T @ design.matrix) @ row))
    np.testing.assert_allclose(compare(values, design, 10).t, row @ estimates / error)


def test_the_flips_match_a_plain_refit(rng):
    design, values = two_groups([4, 7], rng.standard_normal(11)), rng.standard_normal((9, 11))
    fit, signs = _Fit(design), rng.choice(np.float32([-1, 1]), (20, 11))
    hat = fit.null @ fit.null.T
    residuals = (values - values @ hat) / np.sqrt(1 - np.diag(hat))
    plain = [np.max(fit.statistics(residuals * row)[2] ** 2) for row in signs]
    np.testing.assert_allclose(fit.flipped_maxima(values, signs)[:, 0], plain, rtol=1e-3)
    assert linalg.norm(design.contrasts @ np.linalg.pinv(design.matrix) @ fit.null) < 1e-9


@pytest.mark.parametrize(
    ("sizes", "spreads"), [([15, 15], [1, 1]), ([10, 30], [3, 1]), ([10, 30], [1, 3])]
)
def test_the_family_wise_error_holds_with_a_covariate_that_differs(sizes, spreads, rng):
    errors = []
    for seed in range(700):
        age = rng.standard_normal(sum(sizes)) + np.repeat([0, 1], sizes)
        noise = noise_field((7, 7), sum(sizes), rng, 0, 0.8) * np.repeat(spreads, sizes)
        found = compare(noise + 2 * age, two_groups(sizes, age), 199, seed)
        errors.append(found.p_fwe.min() <= 0.05)
        assert errors[-1] == (np.abs(found.z).max() > found.threshold(0.05)) or found.p.min() > 0.05
    assert 0.03 <= np.mean(errors) <= 0.07


def test_several_groups_report_the_pair_that_differs(rng):
    pairs = np.array([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])
    values = rng.standard_normal((20, 24)) + np.outer(np.arange(20) == 4, np.repeat([0, 4, -4], 8))
    found = compare(values, Design(np.repeat(np.eye(3), 8, axis=0), pairs), 500)
    assert (np.flatnonzero(found.p_fwe < 0.05).tolist(), found.contrast[4]) == ([4], 2)
    assert found.effect[4] == pytest.approx(-8, abs=1.5)
