"""What every built-in likelihood must do, in NumPy and in Stan."""

import re
from dataclasses import replace

import numpy as np
import pytest

import cbf_stan as cbf
from benchmarks.generated import KINDS, generated_trial
from cbf_stan._data import Rows
from cbf_stan._engines.density import Density
from cbf_stan._models.front import check_model
from cbf_stan._models.regression.target import RegressionTarget


def problem_of(kind):
    return check_model(generated_trial(kind, seed=1, size=40).model()).problem


def target_with(problem, current: Rows, history: Rows):
    """Return the density of these rows, in the problem's own coordinates."""
    patterns = problem.family.collapse(current, [*range(current.x.shape[1])]).own_patterns()
    return RegressionTarget.of(problem.family, problem.basis, patterns, [problem.history_patterns(history)])


def log_densities(problem, target, delta):
    """Return NumPy's and Stan's log densities at five points near the posterior's mode."""
    mode, root = problem.target(problem.observed[None]).modes()
    standard = np.random.default_rng(0).standard_normal((5, problem.dimension))
    base, history = target.terms((mode[0] + standard @ root[0].T).T[None])
    data = target.stan_data() | target.whitening(mode[0], root[0]) | {"delta": delta}
    in_stan = Density(target.program("fixed_delta"), data).log_density(standard)
    return (base + delta * history)[0], in_stan - np.linalg.slogdet(root[0])[1]


def assert_same(first, second):
    """NumPy may sum in single precision, and Stan never does."""
    assert first[0] == pytest.approx(second[0], abs=1e-3)
    assert first[1] == pytest.approx(second[1], abs=1e-8)
    assert first[0] == pytest.approx(first[1], abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_weight_of_two_is_a_repeated_row(kind):
    problem = problem_of(kind)
    studies = (problem.current_rows, problem.historical)
    doubled = [np.arange(len(rows.x)) % 3 == 0 for rows in studies]
    weighted = [replace(rows, weight=1.0 + twice) for rows, twice in zip(studies, doubled, strict=True)]
    repeated = [Rows.stacked([rows, rows.take(twice)]) for rows, twice in zip(studies, doubled, strict=True)]
    with_weights = log_densities(problem, target_with(problem, *weighted), 0.7)
    assert_same(with_weights, log_densities(problem, target_with(problem, *repeated), 0.7))
    assert np.abs(with_weights[0] - log_densities(problem, target_with(problem, *studies), 0.7)[0]).min() > 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_weight_of_a_half_on_the_whole_history_is_a_delta_of_a_half(kind):
    problem = problem_of(kind)
    halved = replace(problem.historical, weight=np.full(len(problem.historical.x), 0.5))
    with_weights = log_densities(problem, target_with(problem, problem.current_rows, halved), 1.0)
    assert_same(with_weights, log_densities(problem, problem.targets_at(0.5)[0], 0.5))


@pytest.mark.parametrize("kind", KINDS)
def test_stan_and_python_give_the_statistics_the_same_names(kind):
    problem = problem_of(kind)
    source = problem.target(problem.observed[None]).program("fixed_delta").source
    arguments = re.search(rf"real {problem.family.name}_kernel\((.*?)\)", source, re.DOTALL)[1]
    vectors = tuple(name for name in re.findall(r"(?:vector|matrix) (\w+)", arguments) if name != "eta")
    stems = tuple(dict.fromkeys(name.split("[")[0] for name in problem.family.stan_statistics))  # a matrix's columns
    assert vectors[-len(stems) :] == stems


def test_a_covariate_named_shape_is_a_slope_and_may_be_negative():
    trial = generated_trial("logistic", seed=1).changed(lambda table: table.rename(columns={"x": "shape"}))
    posterior = cbf.fit(trial.model("trt + shape"), cbf.Fixed(0.5), draws=500)
    assert 0.5 < posterior.probability("shape", above=-0.1) <= 1
