"""Simulated tables of patients, and ways to alter them, for the tests of the checks on data."""

import numpy as np
import pandas as pd

ARMS = ["Placebo", "Low", "High"]


def trial(seed, size=120, arms=ARMS, age=58, follow_up=1.0):
    rng = np.random.default_rng(seed)
    years = follow_up * rng.uniform(0.5, 1.5, size)
    return pd.DataFrame(
        {
            "id": np.arange(size) + 1,
            "arm": rng.permutation(np.resize(arms, size)),
            "y": rng.binomial(1, 0.35, size),
            "age": rng.normal(age, age / 6, size).round(),
            "weight": rng.normal(76, 14, size).round(1),
            "crp": rng.lognormal(1, 1, size).round(2),
            "sex": rng.choice(["F", "M", "U"], size, p=[0.48, 0.48, 0.04]),
            "race": rng.choice(["White", "Black", "Asian", "Other"], size, p=[0.65, 0.3, 0.03, 0.02]),
            "grade": rng.choice(3, size, p=[0.5, 0.4, 0.1]),
            "resp": rng.choice(["CR", "PR", "SD", "NE"], size, p=[0.3, 0.3, 0.3, 0.1]),
            "change": rng.normal(-1, 4, size).round(1),
            "years": years.round(3),
            "count": rng.poisson(1.5 * years),
        }
    )


NEW, OLD = trial(1), trial(2)


def changed(column, change, frame=OLD):
    return frame.assign(**{column: change(frame[column]) if callable(change) else frame[column].replace(change)})


def long(frame, parameters=("OS", "PFS"), visits=("Baseline", "Week 24", "Week 8")):
    rows = [frame.assign(PARAMCD=each, AVISIT=visit) for each in parameters for visit in visits]
    return pd.concat(rows, ignore_index=True)
