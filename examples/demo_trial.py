"""Simulate the trials that ship with the package: python examples/demo_trial.py cbf_stan/demo"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd


def trial(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Both trials have the same true coefficients, with a log odds ratio of -0.7 for treatment."""
    age = rng.normal(58, 11, size).round().astype(int)
    stage = rng.choice(["II", "III"], size, p=[0.6, 0.4])
    treatment = rng.permutation(np.arange(size) % 2)
    log_odds = 0.1 + 0.02 * (age - 58) + 0.8 * (stage == "III") - 0.7 * treatment
    relapse = rng.binomial(1, 1 / (1 + np.exp(-log_odds)))
    return pd.DataFrame({"relapse": relapse, "age": age, "stage": stage, "treatment": treatment})


def timed_trial(treatment: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Months to relapse: exponential, with a mean of 12 on control and a hazard ratio of 0.6."""
    relapse, last_seen = rng.exponential(12 / 0.6**treatment), rng.uniform(18, 36, len(treatment))
    months = np.ceil(10 * np.minimum(relapse, last_seen)) / 10
    return pd.DataFrame({"failtime": months, "failind": (relapse <= last_seen).astype(int), "treatment": treatment})


def subjects(study: str, size: int, arms: list[str], rng: np.random.Generator) -> pd.DataFrame:
    """ADSL, with a row for each subject. The last six were in a run-in, and not randomized."""
    return pd.DataFrame(
        {
            "STUDYID": study,
            "USUBJID": [f"{study}-{number:03}" for number in range(1, size + 7)],
            "TRT01P": [*rng.permutation(np.resize(arms, size)), *[arms[-1]] * 6],
            "AGE": rng.normal(60, 9, size + 6).round().astype(int),
            "SEX": rng.choice(["F", "M"], size + 6),
            "ITTFL": ["Y"] * size + ["N"] * 6,
        }
    )


def endpoints(adsl: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """ADTTE, with a row for each subject and parameter, in days. Active has a hazard ratio of 0.6."""
    risk = np.where(adsl.TRT01P == "Active", 0.6, 1) * np.exp(0.02 * (adsl.AGE.to_numpy() - 60))
    death, progression = rng.exponential(500 / risk), rng.exponential(400 / risk)
    last_seen = rng.uniform(540, 900, len(adsl))
    parameters = [
        adsl[["USUBJID"]].assign(
            PARAMCD=code, AVAL=np.ceil(np.minimum(days, last_seen)).astype(int), CNSR=(days > last_seen).astype(int)
        )
        for code, days in (("OS", death), ("PFS", np.minimum(death, progression)))
    ]
    return pd.concat(parameters).sort_values(["USUBJID", "PARAMCD"])


def patients(size: int, age: float, late_stage: float, frail: float, rng: np.random.Generator) -> pd.DataFrame:
    """Baseline covariates with this mean age, and these shares of stage IV and of ECOG status 1."""
    return pd.DataFrame(
        {
            "age": rng.normal(age, 9, size).round().astype(int),
            "stage": np.where(rng.random(size) < late_stage, "IV", "III"),
            "ecog": rng.binomial(1, frail, size),
        }
    )


def survival(covariates: pd.DataFrame, treatment: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Months to death, which depend on the covariates alike in every study. Treatment has a hazard ratio of 0.65."""
    log_risk = 0.02 * (covariates.age - 60) + 0.5 * (covariates.stage == "IV") + 0.4 * covariates.ecog
    death = rng.exponential(22 / np.exp(log_risk) / 0.65**treatment)
    last_seen = rng.uniform(24, 42, len(covariates))
    return covariates.assign(months=np.ceil(10 * np.minimum(death, last_seen)) / 10, died=(death <= last_seen) * 1)


def tables() -> dict[str, pd.DataFrame]:
    """Each pair of studies has its own seed, so that a change to one leaves the others as they are."""
    rng = np.random.default_rng(1)
    made = {"current": trial(120, rng), "historical": trial(200, rng)}
    rng = np.random.default_rng(2)
    made["times_current"] = timed_trial(np.arange(120) % 2, rng)
    made["times_historical"] = timed_trial(np.zeros(100, int), rng)
    rng = np.random.default_rng(3)
    for name, study, size, arms in (
        ("current", "SIM2", 180, ["Placebo", "Active", "Active"]),
        ("historical", "SIM1", 200, ["PBO", "Other drug"]),
    ):
        made[f"adsl_{name}"] = subjects(study, size, arms, rng)
        made[f"adtte_{name}"] = endpoints(made[f"adsl_{name}"], rng)
    made["adsl_historical"] = made["adsl_historical"].rename(columns={"TRT01P": "ARM"})
    rng = np.random.default_rng(4)
    arm = rng.permutation(np.arange(180) % 3 > 0) * 1
    made["hybrid_trial"] = survival(patients(180, 60, 0.4, 0.35, rng), arm, rng).assign(treatment=arm)
    made["hybrid_registry"] = survival(patients(600, 66, 0.62, 0.55, rng), np.zeros(600), rng)
    return made


if __name__ == "__main__":
    for stem, table in tables().items():
        table.to_csv(Path(sys.argv[1], f"{stem}.csv"), index=False, lineterminator="\n")
