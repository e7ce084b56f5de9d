"""What Binomial and Normal accept and refuse."""

import numpy as np
import pandas as pd
import pytest
from helpers.exact_routes import UNIFORM

import cbf_stan as cbf


@pytest.mark.parametrize(
    ("kind", "studies", "combined"),
    [
        (cbf.Binomial, [(44, 535), (33, 304)], (77, 839)),
        (cbf.Binomial, np.array([(44, 535), (33, 304)]), (77, 839)),
        (cbf.Normal, [(0, 30), (25, 40)], (9, 24)),
    ],
)
def test_several_historical_studies_share_one_weight(kind, studies, combined):
    several, one = (cbf.fit(kind((12, 90), past), UNIFORM) for past in (studies, combined))
    pd.testing.assert_frame_equal(several.summary(), one.summary())
    assert "The 2 historical studies are combined under one delta." in str(several)
    assert "combined" not in str(one)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (cbf.Binomial, {"current": (100, 30)}, r"more events \(100\) than trials \(30\)"),
        (cbf.Binomial, {"current": (0.3, 100)}, "current events must be a whole number"),
        (cbf.Binomial, {"current": (-1, 100)}, "current events must be at least 0"),
        (cbf.Binomial, {"current": (0, 0)}, "current trials must be from 1"),
        (cbf.Binomial, {"current": (1, 100_001)}, "to 100,000"),
        (cbf.Binomial, {"current": (True, 100)}, "finite number"),
        (cbf.Binomial, {"current": "30/100"}, r"current must be \(events, trials\)"),
        (cbf.Binomial, {"current": [(1, 9), (2, 9)]}, "current must be"),
        (cbf.Binomial, {"current": cbf.Planned(50, allocation={"arm": {0: 1, 1: 1}})}, "only a size"),
        (cbf.Binomial, {"historical": []}, "historical must be"),
        (cbf.Binomial, {"historical": np.array(5)}, "historical must be"),
        (cbf.Binomial, {"historical": [(1, 9), 4]}, "historical must be"),
        (cbf.Binomial, {"historical": cbf.Planned(50)}, "historical must be"),
        (cbf.Binomial, {"treated": (5, 4)}, "treated data have more events"),
        (cbf.Binomial, {"initial": (1, 1)}, "initial must be a Beta"),
        (cbf.Normal, {"current": (1, 0)}, "current standard error must be greater than 0"),
        (cbf.Normal, {"current": (np.nan, 1)}, "current estimate must be a finite number"),
        (cbf.Normal, {"current": (1, 2, 3)}, r"\(estimate, standard error\)"),
        (cbf.Normal, {"current": (1, 1e-12)}, "lost in rounding"),
        (cbf.Normal, {"historical": (1e4, 1e-5)}, "same units"),
        (cbf.Normal, {"historical": (0, 1e-300)}, "historical standard error must be from"),
        (cbf.Normal, {"historical_patients": 0}, "historical_patients must be at least 1"),
    ],
)
def test_bad_input_names_its_cause(kind, arguments, message):
    with pytest.raises(cbf.InputError, match=message):
        kind(**{"current": (30, 100), "historical": (20, 100)} | arguments)


def test_a_planned_trial_cannot_be_analysed():
    with pytest.raises(cbf.InputError, match="only planned"):
        cbf.fit(cbf.Binomial((3, 10), (20, 100), treated=cbf.Planned(10)), UNIFORM)
