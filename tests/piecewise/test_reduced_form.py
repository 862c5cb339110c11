import numpy as np
import pytest
from numpy.testing import assert_allclose

from choicemodels.datasets import make_kink
from choicemodels.piecewise import elasticity_bounds, polynomial_bunching
from tests.piecewise.helpers import differences, in_bins

KINK = 1.5, [0.2, 0.5]


def incomes(n):
    return make_kink(n, kinks=[1.5], tax_rates=[0.2, 0.5], beta=(), random_state=0)[1]


def test_reference_results(reference_data):
    table = reference_data("bins_diffuse.csv")
    data = table[["lower", "upper"]], 300, [0.1, 0.2]
    found = polynomial_bunching(*data, window=15, sample_weight=table["count"])
    assert list(found) == ["estimate", "std_error", "lower", "upper"]
    assert_allclose(found.loc["excess_mass"][:2], [3.05202, 0.24069], atol=5e-6)
    assert_allclose(found.loc["elasticity"][:2], [0.213235, 0.016607], atol=5e-7)
    bounds = elasticity_bounds(*data, window=15, max_slope=2, sample_weight=table["count"])
    assert_allclose(bounds, [0.147916, 0.262211], atol=5e-7)


def test_the_polynomial_and_its_errors_against_polyfit_and_differences():
    y = incomes(20_000)
    table = in_bins(y, np.arange(0.75, 2.5, 0.1))
    middle, inside = table["lower"] + 0.05, table.index.isin([6, 7])

    def estimates(count):
        fitted = np.polyval(np.polyfit(middle[~inside], count[~inside], 3), middle[inside])
        excess = (count[inside] - fitted).sum() / fitted.mean()
        return np.array([excess, np.log(1 + excess * 0.1 / 1.5) / np.log(0.8 / 0.5)])

    count = table["count"].to_numpy(float)
    errors = np.sqrt(differences(estimates, count, 1e-2) ** 2 @ count)
    options = {"window": (0.1, 0), "degree": 3}
    binned = polynomial_bunching(table[["lower", "upper"]], *KINK, **options, sample_weight=count)
    assert_allclose(binned[["estimate", "std_error"]], np.c_[estimates(count), errors], rtol=1e-6)
    exact = polynomial_bunching(y, *KINK, **options, bin_width=0.1, truncation=(0.7, 2.5))
    assert_allclose(exact, binned)


def test_bounds_on_exact_incomes_hold_the_truth_and_widen_with_the_slope():
    y = incomes(200_000)
    tight, loose = (elasticity_bounds(y, *KINK, max_slope=slope) for slope in (0.6, 2))
    assert loose[0] < tight[0] < 0.3 < tight[1] < loose[1] < 0.4
    assert elasticity_bounds(y, *KINK, max_slope=50)[1] == np.inf
    with pytest.raises(ValueError, match="smallest slope that does is") as refusal:
        elasticity_bounds(y, *KINK, max_slope=0.01)
    least = float(str(refusal.value).split()[-1].rstrip("."))
    lower, upper = elasticity_bounds(y, *KINK, max_slope=1.0001 * least)
    assert upper - lower < 1e-3
    doubled = elasticity_bounds(y[:500], *KINK, max_slope=9, sample_weight=np.full(500, 2))
    assert_allclose(doubled, elasticity_bounds(np.tile(y[:500], 2), *KINK, max_slope=9))


def test_bad_input_is_named():
    y = incomes(2000)
    table = in_bins(y, np.r_[0.5, np.arange(1, 2.1, 0.1)])
    bins = {"y": table[["lower", "upper"]], "sample_weight": table["count"]}
    for arguments, message in [
        ({"y": y}, "need bin_width"),
        ({"y": y, "bin_width": 0.1, "kink": 900}, "outside the range"),
        ({"y": y, "bin_width": 0.1, "tax_rates": [0.3, 0.2]}, "must rise"),
        (bins, "one width"),
        (bins | {"truncation": (1, 2), "degree": 9}, "bins outside the window"),
        ({name: value.drop(4) for name, value in bins.items()}, "at row 5 leaves a gap"),
    ]:
        with pytest.raises(ValueError, match=message):
            polynomial_bunching(**{"kink": 1.5, "tax_rates": KINK[1], "window": 0.1, **arguments})
    with pytest.raises(ValueError, match="need 5 bins on each side"):
        elasticity_bounds(**bins, kink=1.5, tax_rates=KINK[1], max_slope=2, window=0.1)
