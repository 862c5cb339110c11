import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from choicemodels import KinkSEM, SsSEM
from choicemodels.piecewise import Point, Region, solve_piecewise


def bowl(centre, level=0.0, curvature=1.0):
    return lambda y: level - curvature * (y - centre) ** 2


def test_agrees_with_brute_force_with_jumps_gaps_and_points():
    rng = np.random.default_rng(0)
    n = 300
    a, b, c, d, e = np.sort(rng.uniform(-3, 3, (5, n)), axis=0)
    shapes = [bowl(*rng.normal(size=(2, n)), rng.uniform(0.2, 3, n)) for _ in range(4)]
    spans, spot = [(a, b), (b, c), (d, e)], rng.normal(size=n)
    regions = [Region(name, f, *span) for name, f, span in zip("ABC", shapes, spans, strict=False)]
    found = solve_piecewise([*regions, Point("spot", shapes[3], spot)])

    grids = [*(np.linspace(*span, 2001) for span in spans), spot[None]]
    payoffs = np.vstack([f(grid) for f, grid in zip(shapes, grids, strict=True)])
    assert_allclose(found.choice, np.vstack(grids)[payoffs.argmax(axis=0), np.arange(n)], atol=2e-3)
    assert (found.values.max(axis=1) >= payoffs.max(axis=0) - 1e-12).all()
    names = ["A:lower", "A", "A|B", "B", "B:upper", "C:lower", "C", "C:upper", "spot"]
    assert list(found.candidates) == names and set(found.regime) == set(names)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e5])
def test_agrees_with_the_closed_form_for_kinks(unit):
    kinks, rates, e = [1.5 * unit, 2.5 * unit], [-0.2, 0.3, 0.5], 0.4
    ability = unit * np.exp(np.random.default_rng(0).normal(0.3, 0.8, 2000))
    ends, regions, due = [0.0, *kinks, np.inf], [], 0.0
    for k, rate in enumerate(rates):

        def utility(y, floor=ends[k], rate=rate, due=due):
            return (
                y - due - rate * (y - floor) - ability / (1 + 1 / e) * (y / ability) ** (1 + 1 / e)
            )

        regions.append(Region(f"b{k}", utility, ends[k], ends[k + 1]))
        due += rate * (ends[k + 1] - ends[k])
    found = solve_piecewise(regions)

    truth = {"elasticity": e, "sigma": 1.0, "beta[a]": 1.0}
    model = KinkSEM.from_params(truth, kinks=kinks, tax_rates=rates)
    income = model.predict(pd.DataFrame({"a": np.log(ability)}))
    assert_allclose(found.choice, income, rtol=1e-6)
    assert_array_equal(found.regime == "b0|b1", income == kinks[0])
    assert_array_equal(found.regime == "b1|b2", income == kinks[1])
    potential = ability[:, None] * (1 - np.array(rates)) ** e
    assert_allclose(found.candidates[["b0", "b1", "b2"]], potential, rtol=1e-6)


def test_agrees_with_the_closed_form_for_a_fixed_cost():
    """With a quadratic loss, the cost of adjusting is the square of the band's width."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(2000, 3)), columns=["x", "z", "lag"])
    truth = {"beta[x]": 1.0, "gamma_lower[z]": 0.5, "gamma_upper[z]": -0.3}
    model = SsSEM.from_params({**truth, "sigma": 1e-12, "omega": 1e-12, "rho": 0}, lagged="lag")
    x, z, lag = X.to_numpy().T
    found = solve_piecewise(
        [
            Region("down", bowl(x, -np.exp(-0.6 * z)), upper=lag),
            Region("up", bowl(x, -np.exp(z)), lower=lag),
            Point("stay", bowl(x), lag),
        ]
    )
    stock = model.simulate(X, random_state=0)[1]
    assert_allclose(found.choice, stock, atol=1e-6)
    assert_array_equal(
        found.regime, np.array(["stay", "up", "down"])[np.sign(stock - lag).astype(int)]
    )


def test_a_corner_is_a_boundary_and_a_wider_domain_gives_its_latent_value():
    centre = np.random.default_rng(0).normal(size=500)
    for options in ({}, {"domain": (-np.inf, np.inf)}, {"maximizer": centre}):
        found = solve_piecewise([Region("buy", bowl(centre, 5.0), 0.0, **options)])
        assert_array_equal(found.regime, np.where(centre > 0, "buy", "buy:lower"))
        assert_allclose(found.candidates["buy"], centre if options else centre.clip(0), atol=1e-7)


def test_an_objective_may_be_undefined_or_monotone_outside_its_region():
    found = solve_piecewise(
        [Region("low", lambda y: y, 0, 1), Region("high", lambda y: np.log(y - 1) - y / 9 + 5, 1)]
    )
    assert found.regime.tolist() == ["high"] and found.choice == pytest.approx(10)
    assert found.candidates["low"][0] == np.inf


@pytest.mark.parametrize(
    ("pieces", "message"),
    [
        ([], "at least one"),
        ([Region("a", bowl(0), 1, 0)], "lower above upper"),
        ([Region("a", bowl(0), 0, 2), Region("b", bowl(0), [2, 1], 3)], "previous region.*unit 1"),
        ([Region("a", lambda y: y, 0)], "rises without limit"),
        ([Region("a", np.log, -2, 1)], "not finite inside"),
        ([Region("a", bowl(0), 0, 2, domain=(1, 2))], "within its domain"),
        ([Region("a", bowl(np.zeros(3))), Point("b", bowl(0), [1, 2])], "broadcast|each unit"),
        ([Region("a", bowl(0)), Point("a", bowl(0), 1)], "own name"),
        ([Point("a", lambda y: np.nan, 1)], "NaN"),
        ([Point("a", lambda y: -np.inf, 1)], "no feasible"),
    ],
)
def test_bad_pieces_are_named(pieces, message):
    with pytest.raises(ValueError, match=message):
        solve_piecewise(pieces)
