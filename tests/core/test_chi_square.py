"""The chi-square test, against closed forms."""

from pytest import approx

import qunfold as qu


def test_chi2_with_correlations():
    assert qu.chi2([1, -1], [[1, 0.9], [0.9, 1]]).chi2 == approx(20)
    singular = qu.chi2([1, 1], [[1, 1], [1, 1]])
    assert (singular.chi2, singular.ndf) == approx((1, 1))
