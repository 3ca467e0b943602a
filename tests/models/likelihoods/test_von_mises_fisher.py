import mpmath
import numpy as np
import pytest

from bidsapp.models.likelihoods.additive import SummedParcels
from bidsapp.models.likelihoods.bessel import log_scale, log_sphere_mean
from bidsapp.models.likelihoods.von_mises_fisher import VonMisesFisher
from tests.models.references import vmf_by_quadrature


@pytest.mark.parametrize(
    ("n", "share"), [(2, 0.0), (5, 0.3), (90, 0.0), (90, 0.1), (3000, 0.6), (40, 0.95)]
)
def test_the_concentration_integral_at_fmri_sizes(n, share, rng):
    vectors = np.sqrt(share) * rng.standard_normal(120) + np.sqrt(1 - share) * rng.standard_normal(
        (n, 120)
    )
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    summed = np.c_[np.ones(n), vectors].astype(np.float32)
    model = SummedParcels.of(
        VonMisesFisher(np.array([1, 121]), 0.5, 0.6), summed, np.zeros(n, np.int32), 1
    )
    assert model.log_likelihood() == pytest.approx(vmf_by_quadrature(vectors, 0.5, 0.6), abs=0.01)


@pytest.mark.parametrize("n_volumes", [2, 3, 10, 60, 119, 122, 300, 1200, 5000])
def test_the_bessel_function_is_mpmaths(n_volumes):
    order = n_volumes / 2 - 1
    for x in [*np.geomspace(1e-3, 2e4, 25), 59.9, 60.1, 0.66 * n_volumes / 2, 1e9]:
        with mpmath.workdps(40):
            expected = float(mpmath.log(mpmath.besseli(order, x, maxterms=10**6)))
        scale = log_scale(order)
        ours = log_sphere_mean(order, scale, float(x)) - scale + order * np.log(x)
        assert ours == pytest.approx(expected, rel=1e-8, abs=0)
