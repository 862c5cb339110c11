import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from choicemodels import KinkSEM, core, piecewise
from tests.docs_runner import ROOT, run_page
from tests.piecewise.helpers import assert_recovers, distance

PAGE = ROOT / "docs" / "own-estimator.md"


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return run_page(PAGE, tmp_path_factory.mktemp("page"))


def test_block_pricing_recovers_the_truth(page):
    assert page["model"].converged_ and "elasticity" in str(page["model"].summary())
    assert_recovers(page["model"], page["truth"])
    assert page["scores"].mean() == pytest.approx(
        page["model"].score(page["X"], page["y"]), abs=0.01
    )


@pytest.mark.parametrize("fixed", [None, {"beta[people]": 0.1, "sigma": 0.6}])
def test_block_pricing_is_a_kink_with_weights_and_fixed_values(page, fixed):
    """Doubling a price acts as halving the net-of-tax rate does."""
    data = page["X"], page["y"], 1 + (page["y"] > 12)
    ours = page["BlockPricing"](fixed=fixed, random_state=0).fit(*data)
    kink = KinkSEM(kinks=[10], tax_rates=[0, 0.5], fixed=fixed, method="mle").fit(*data)
    assert distance(ours, kink) < 0.1
    assert_allclose(ours.std_errors_, kink.std_errors_, rtol=0.01)
    assert np.isclose(ours.loglik_, kink.loglik_, atol=0.01)


def test_the_page_uses_only_public_names_and_the_hooks_that_it_lists():
    text = PAGE.read_text(encoding="utf-8")
    public = {"choicemodels.core": core.__all__, "choicemodels.piecewise": piecewise.__all__}
    for module, names in re.findall(r"^from (choicemodels\S*) import (.*)", text, re.MULTILINE):
        assert set(names.split(", ")) <= set(public[module])
    listed = set(re.findall(r"^\| `(?:self\.)?(_\w+)", text, re.MULTILINE))
    assert listed == set(re.findall(r"(?:def |self\.)(_[a-z]\w*)", text))
    assert all(hasattr(core.SamplerMixin, name) for name in listed)
