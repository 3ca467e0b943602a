import numpy as np
import pytest

from bidsapp.evaluation.retest import Moments


@pytest.mark.parametrize(("n_people", "icc"), [(10, 0.2), (10, 0.8), (40, 0.5)])
def test_the_intervals_of_iccs_cover_the_truth(n_people, icc, rng):
    """Each sample has 12 measures, which share half of their variance."""
    covered, covered_mean = [], []
    for _ in range(300):
        own, shared = rng.standard_normal((3, n_people, 12)), rng.standard_normal((3, n_people, 1))
        person, *errors = own + shared
        first, second = (icc**0.5 * person + (1 - icc) ** 0.5 * error for error in errors)
        moments = Moments()
        for pair in zip(first, second, strict=True):
            moments.add(*pair)
        low, high = moments.icc_interval()
        covered.append((low < icc) & (icc < high))
        low, high = moments.mean_icc_interval(zip(first, second, strict=True))
        covered_mean.append(low < icc < high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)
    assert 0.91 <= np.mean(covered_mean) <= 0.985
