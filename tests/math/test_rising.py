"""The product in a negative binomial's likelihood, against its factors taken one by one."""

import numpy as np
import pytest

from cbf_stan._math.rising import Tally, log_rising

COUNTS = np.array([[0, 1, 2, 16, 17, 17, 300, 20_000.0], [0, 0, 0, 0, 0, 1, 1, 3], [40, 5, 40, 18, 0, 16, 15, 40]])
WEIGHTS = np.array([1, 0.5, 2, 1, 0.25, 3, 1, 0.1])


def by_factors(count, k):
    """Return the log of the product, and its first two derivatives in log k."""
    scaled = k * np.arange(count)
    return np.array([np.log1p(scaled).sum(), (scaled / (1 + scaled)).sum(), (scaled / (1 + scaled) ** 2).sum()])


@pytest.mark.parametrize("k", [1e-17, 1e-9, 1e-4, 0.05, 1, 30, 1e60])
def test_every_form_equals_the_product(k):
    each = np.array([[by_factors(count, k) for count in counts] for counts in COUNTS])
    tally, close = Tally.of(COUNTS, WEIGHTS), {"rel": 1e-12, "abs": 1e-9}
    assert log_rising(COUNTS[0], np.array([[k]]))[0] == pytest.approx(each[0, :, 0], **close)
    assert tally.log_rising(np.full((3, 2), k))[:, 1] == pytest.approx(each[..., 0] @ WEIGHTS, **close)
    assert tally.derivatives(np.full((3, 1), k)) == pytest.approx((WEIGHTS @ each).T, **close)
    assert tally[np.array([2])].log_rising(np.full((4, 1), k)) == pytest.approx(each[2, :, 0] @ WEIGHTS, **close)
