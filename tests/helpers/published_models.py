"""Simulated trials whose history is only published."""

from dataclasses import replace

import cbf_stan as cbf
from benchmarks.generated import generated_trial

ARMS = {
    "logistic": cbf.Published(events=45, patients=120),
    "probit": cbf.Published(events=40, patients=120),
    "cloglog": cbf.Published(events=55, patients=120),
    "poisson": cbf.Published(events=130, exposure=120),
    "gaussian": cbf.Published(mean=20, sd=3.2, patients=120),
}
"""For each family, a control arm that agrees with the simulated trials."""


def published_model(kind, history, terms="trt + x", size=80, **options):
    """Return the model of one simulated trial of this kind, with these publications as its history."""
    return replace(generated_trial(kind, seed=1, size=size), historical=history).model(terms, **options)
