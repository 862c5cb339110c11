"""The first few fits of each stream of the robustness study."""

import pytest

from benchmarks._discover import discover
from benchmarks.robustness._judge import draw, judge

STRESSES = [stress for _, stress in discover("benchmarks.robustness", "STRESSES", [])]


@pytest.mark.parametrize("stress", STRESSES, ids=lambda stress: stress.name)
@pytest.mark.parametrize("number", [0, 1])
def test_no_fit_crashes_or_converges_below_the_only_maximum(stress, number):
    try:
        draw(stress, number)
    except FileNotFoundError as error:
        pytest.skip(f"{error.filename} is absent; docs/replication.md gives its source")
    verdict = judge(stress, number)
    assert verdict.outcome != "crashed", verdict.message
    assert verdict.outcome != "below" or not stress.one_maximum, verdict.shortfall
