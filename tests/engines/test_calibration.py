"""A small dose of the calibration study, whose full run is a command of its own."""

import pytest

from inference import calibration

pytestmark = pytest.mark.long


@pytest.mark.parametrize("case", ["FactorAnalysis", "DPMixture, full"])
def test_a_right_sampler_passes(case):
    assert calibration.calibrate(case, 30)["least p, times tests"] > 0.001


def test_a_broken_sampler_fails():
    assert calibration.calibrate("FactorAnalysis", 30, "rows counted twice")["least p, times tests"] < 1e-6
