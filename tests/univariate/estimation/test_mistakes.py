import pytest

import jaxevt as evt
from tests.support.checks import trees_close
from tests.support.data import port_pirie, rain


def test_a_gev_fit_to_raw_rain_points_to_block_maxima():
    with pytest.warns(evt.StatusWarning, match="raw record.*block_maxima") as caught:
        evt.fit_gev(rain()[:1000])
    assert "penalty" not in str(caught[0].message)


def test_lmoments_are_probability_weighted_moments():
    for fit, arguments in ((evt.fit_gev, [port_pirie()]), (evt.fit_gpd, [rain(), 30])):
        trees_close(fit(*arguments, method="lmoments"), fit(*arguments, method="pwm"), 0, 0)
