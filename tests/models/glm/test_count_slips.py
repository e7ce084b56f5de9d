"""Slips in a model of counts that would change its conclusion in silence."""

import numpy as np
import pandas as pd
import pytest

import cbf_stan as cbf


def study(size, arms, seed):
    rng = np.random.default_rng(seed)
    arm, months = np.resize(arms, size), rng.uniform(3, 12, size)
    return pd.DataFrame({"arm": arm, "months": months, "y": rng.poisson(months * np.where(arm == "Active", 0.1, 0.2))})


STUDIES = study(120, ["Active", "Placebo"], 1), study(100, ["Placebo"], 2)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_an_offset_without_its_log(family):
    with pytest.warns(cbf.ReliabilityWarning, match=r"write offset\(log\(months\)\)"):
        cbf.GLM("y ~ arm + offset(months)", *STUDIES, family)
    cbf.GLM("y ~ arm + offset(log(months))", *STUDIES, family)
    cbf.GLM("y ~ arm + offset(log_months)", *(rows.assign(log_months=np.log(rows.months)) for rows in STUDIES), family)


def test_the_advice_on_a_ratio_s_threshold_does_not_reverse_the_arms():
    model = cbf.GLM("y ~ arm + offset(log(months))", *STUDIES, "poisson")
    posterior = cbf.fit(model, cbf.Fixed(0.5), seed=1, jobs=1, draws=1000)
    with pytest.warns(cbf.ReliabilityWarning, match="--effect rate_ratio --below 1") as told:
        posterior.probability("arm[T.Placebo]", below=1)
    assert "below=0" not in str(told[0].message)
    assert posterior.probability("rate_ratio", below=1) > 0.99
