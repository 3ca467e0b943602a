import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.glm.first_level import compute_regressor

from bidsapp.config import RESPONSE_MODELS
from bidsapp.glm.response import IsolatedEvent, convolved
from tests.support import plain_response

hundredths = st.integers(-3000, 6000).map(lambda n: n / 100)


@given(st.lists(hundredths, min_size=1, max_size=5), st.sampled_from([0, 0.05, 0.5, 1, 7.3, 40]))
def test_any_events_give_the_plain_convolution(onsets, duration):
    times, events = np.arange(0.4, 80, 1.7), np.array([[t, duration, 1] for t in onsets]).T
    expected = plain_response(onsets, duration, times)
    limit = 0.01 * len(onsets) * IsolatedEvent(duration, "spm").peak
    np.testing.assert_allclose(convolved(events, times)[""], expected, atol=limit)


@pytest.mark.parametrize("response", RESPONSE_MODELS)
def test_every_response_is_nilearns(response):
    times, events = np.arange(0, 200.0), np.array([[10, 55, 120], [2, 9, 15], [1, -2, 0.5]])
    theirs = compute_regressor(events, response.replace("+", " + "), times, oversampling=200)[0]
    ours = np.column_stack(list(convolved(events, times, response).values()))
    np.testing.assert_allclose(ours, theirs, atol=0.01)
