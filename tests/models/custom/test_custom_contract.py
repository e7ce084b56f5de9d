"""What a custom model accepts, what it refuses and what it warns of."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import cbf_stan as cbf


def trial(seed, size):
    rng = np.random.default_rng(seed)
    columns = {"x": rng.normal(size=size), "age": rng.normal(55, 10, size), "g": np.arange(size) % 4 + 1}
    return pd.DataFrame(columns | {"y": rng.normal(1, 1, size), "b": rng.integers(2, size=size)})


CURRENT, HISTORICAL = trial(1, 30), trial(2, 40)


def rows(term):
    return f"for (n in 1:N) target += weight[n] * {term};"


def draw(call, name="y", kind="real"):
    return f"array[N] {kind} {name}_rep; for (n in 1:N) {name}_rep[n] = {call};"


PARTS = {
    "functions": "",
    "ours": "int N; vector[N] weight;",
    "columns": "vector[N] y; vector[N] x; array[N] int g;",
    "derived": "",
    "parameters": "real mu; real<lower=0> s;",
    "transformed": "",
    "prior": "mu ~ normal(0, 10); s ~ exponential(1);",
    "likelihood": rows("normal_lpdf(y[n] | mu, s)"),
    "generated": draw("normal_rng(mu, s)"),
}
TEMPLATE = """functions {{ {functions} }} data {{ {ours} {columns} }}
transformed data {{ {derived} }}
parameters {{ {parameters} }}
transformed parameters {{ {transformed} }}
model {{ {prior} {likelihood} }}
generated quantities {{ {generated} }}
"""
GROUPS = {
    "parameters": "real mu; real<lower=0> s; vector[4] u;",
    "likelihood": rows("normal_lpdf(y[n] | u[g[n]], 1)"),
    "generated": draw("normal_rng(u[g[n]], 1)"),
}
SATURATING = {
    "columns": "array[N] int b; vector[N] age;",
    "parameters": "real mu;",
    "likelihood": rows("bernoulli_lpmf(b[n] | inv_logit(mu * age[n]))"),
    "generated": draw("bernoulli_logit_rng(mu * age[n])", "b", "int"),
    "outcome": "b",
}


@pytest.fixture
def build(tmp_path):
    def model(current=CURRENT, historical=HISTORICAL, outcome="y", **changes):
        parts = {name: changes.pop(name, text) for name, text in PARTS.items()}
        (tmp_path / "mine.stan").write_text(TEMPLATE.format(**parts))
        return cbf.CustomModel(tmp_path / "mine.stan", current, historical, outcome, **changes)

    return model


def cases(*pairs):
    return pytest.mark.parametrize(("changes", "expected"), pairs)


@cases(
    ({}, True),
    ({"prior": "mu ~ cauchy(0, 10); s ~ gamma(0.001, 0.001);"}, True),
    ({"prior": "mu ~ normal(0, 2.5 / sd(x)); target += exponential_lupdf(s | 1);"}, True),
    ({"prior": "", "parameters": "real<lower=-9, upper=9> mu; real<lower=0, upper=1e5> s;"}, True),
    ({"prior": "target += lp;", "transformed": "real lp = normal_lpdf(mu | 0, 9) + normal_lpdf(s | 0, 9);"}, True),
    ({"prior": "0.3 ~ normal(mu, 2); target += -s;"}, True),
    (GROUPS | {"prior": "u ~ normal(mu, s); mu ~ normal(0, 5); s ~ lognormal(0, 0.3);"}, True),
    (
        {
            "derived": "vector[N] z = (x - mean(x)) / sd(x);",
            "likelihood": rows("normal_lpdf(y[n] | mu * z[n], s)"),
            "generated": draw("normal_rng(mu * z[n], s)"),
        },
        True,
    ),
    ({"transformed": "vector[N] e = y - mu;", "likelihood": rows("normal_lpdf(e[n] | 0, s)")}, False),
    ({"likelihood": rows("normal_lpdf(mu | y[n], s)")}, False),
    ({"likelihood": rows("(-log(s) - square((y[n] - mu) / s) / 2)")}, False),
    (
        {
            "functions": "real own_lpdf(real y, real m, real s) { return -log(s) - (y - m)^2 / s^2 / 2; }",
            "likelihood": rows("own_lpdf(y[n] | mu, s)"),
        },
        False,
    ),
    ({"likelihood": rows("normal_lpdf(y[n] / 2 | mu, s)"), "generated": draw("2 * normal_rng(mu, s)")}, False),
    (
        {
            "likelihood": rows("(normal_lpdf(y[n] | mu, s) - x[n]^2 / 2)"),
            "generated": PARTS["generated"] + draw("normal_rng(0, 1)", "x"),
            "outcome": ["y", "x"],
        },
        False,
    ),
)
def test_sound_programs_pass_and_know_whether_their_constants_are_kept(build, changes, expected):
    assert build(**changes)._model.problem.normalized is expected


@cases(
    ({"prior": "mu ~ normal(0, 10)"}, r"(?s)Syntax error in '.*mine\.stan', line 5"),
    ({"ours": "int n; vector[n] weight;", "columns": "", "likelihood": "", "generated": ""}, "needs `int N;`"),
    ({"ours": "int N;", "likelihood": "y ~ normal(mu, s);"}, r"needs `vector\[N\] weight;`"),
    ({"outcome": "Y"}, "Did you mean 'y'"),
    ({"outcome": []}, "outcome must be"),
    ({"columns": "vector[N] y; real k;", "outcome": "k"}, "one value a row"),
    ({"generated": ""}, "must draw `y_rep`"),
    ({"generated": PARTS["generated"] + draw("normal_rng(0, 1)", "x")}, r"Use outcome=\['y', 'x'\]"),
    ({"generated": "vector[N] y_rep = y;"}, "not random"),
    ({"generated": "vector[N] y_rep; y_rep[1] = normal_rng(mu, s);"}, "not all finite"),
    ({"generated": "array[N] int y_rep; y_rep[1] = poisson_rng(s);"}, "not all finite"),
    ({"generated": draw("skew_normal_rng(mu, s, 0)")}, "unsupported function skew_normal_rng"),
    ({"columns": "vector<upper=5>[N] y;", "generated": draw("normal_rng(9, s)")}, "refuses its own replicated"),
    ({"derived": "real noise = normal_rng(0, 1);"}, "random numbers in transformed data"),
    ({"parameters": "real mu; real<lower=0> s; unit_vector[2] u;"}, "unit_vector"),
    ({"likelihood": rows("lognormal_lpdf(y[n] | mu, s)")}, "not finite at any.*Stan says.*lognormal"),
    ({"likelihood": rows("weibull_lccdf(g[n] - 1 | s, exp(mu))")}, "gradient"),
)
def test_a_broken_contract_is_named(build, changes, expected):
    with pytest.raises(cbf.InputError, match=expected):
        build(**changes)


@cases(
    ({"likelihood": "y ~ normal(mu, s);"}, "does not use `weight`"),
    ({"likelihood": "target += weight[1] * normal_lpdf(y | mu, s);"}, "does not use `weight` in every row"),
    ({"likelihood": "for (n in 1:N) if (weight[n] > 0) y[n] ~ normal(mu, s);"}, "not linear"),
    ({"likelihood": "y ~ normal(mu, s ./ sqrt(weight));"}, "not linear"),
    ({"prior": "mu ~ normal(dot_product(weight, x) / sum(weight), 9); s ~ exponential(1);"}, "not linear"),
    ({"prior": "s ~ exponential(1); target += weight[N] * normal_lpdf(mu | 0, 1);"}, "multiplies the prior on mu"),
    ({"likelihood": "target += weight * normal_lpdf(y | mu, s);"}, "still depends on their outcomes"),
    ({"prior": "mu ~ normal(mean(y), 10); s ~ exponential(1);"}, "still depends on their outcomes"),
    ({"parameters": "real<upper=max(y)> mu; real<lower=0> s;"}, "still depends on their outcomes"),
    (
        {"derived": "vector[N] z = (y - mean(y)) / sd(y);", "likelihood": rows("normal_lpdf(z[n] | mu, s)")},
        "still depends on their outcomes",
    ),
    ({"likelihood": "target += -N * log(s) - dot_product(weight, square(y - mu)) / s^2 / 2;"}, "grows with"),
    ({"likelihood": PARTS["likelihood"] + "x ~ normal(mu, 1);"}, "grows with"),
    ({"parameters": "real mu; real<lower=0> s; vector[N] u;"}, "u has a parameter for each row"),
    ({"parameters": "real mu; real<lower=0> s; vector[rows(y)] u;"}, "more parameters when it has more rows"),
    ({"prior": "s ~ exponential(1);"}, "prior on mu is improper"),
    ({"prior": "mu ~ normal(0, 1);"}, "prior on s is improper"),
    ({"prior": "mu ~ normal(0, 1); target += -log(s);"}, "prior on s is improper"),
    ({"prior": "mu - log(s) ~ normal(0, 1); target += -log(s);"}, "is improper"),
    (GROUPS | {"prior": "u ~ normal(mu, s); mu ~ normal(0, 5);"}, "prior on s is improper"),
    (GROUPS | {"prior": "target += normal_lpdf(u | mu, s); s ~ normal(0, 5);"}, "prior on mu is improper"),
    (SATURATING | {"prior": "", "transformed": "real odds = exp(mu);"}, "prior on mu is improper"),
)
def test_a_program_with_no_power_prior_is_refused(build, changes, expected):
    with pytest.raises(cbf.InputError, match=expected):
        build(**changes)


@cases(
    ({"generated": draw("normal_rng(mu, 2 * s)")}, "do not follow the likelihood.*value of s"),
    ({"generated": draw("normal_rng(exp(mu), s)")}, "do not follow the likelihood"),
    ({"likelihood": rows("normal_lpdf(y[n] | mu^2, s)"), "generated": draw("normal_rng(mu^2, s)")}, "several modes"),
    # inv_logit rounds to 1 above 37 and to 0 below -745. At age 75 that leaves -10 < mu < 0.5, or 36% of the prior.
    (SATURATING | {"prior": "mu ~ normal(0, 10);"}, "not finite over about 6.% of the initial prior"),
    ({"parameters": "real mu; real s;", "prior": "mu ~ normal(0, 10); s ~ normal(0, 5);"}, "about [45].%.*Scale"),
    ({"parameters": "real mu; real s;", "prior": "mu ~ normal(0, 10); s ~ normal(4, 6);"}, "about 2.%.*Scale"),
)
def test_a_doubtful_program_warns(build, changes, expected):
    with pytest.warns(cbf.ReliabilityWarning, match=expected) as caught:
        model = build(**changes)
    assert model._model.info.warnings == (str(caught[0].message),)


@cases(
    ({"historical": HISTORICAL.drop(columns="x")}, "no column 'x' in the historical"),
    ({"current": CURRENT.assign(x=CURRENT["x"].shift())}, "Values are missing"),
    ({"current": CURRENT.assign(x="a"), "historical": HISTORICAL.assign(x="a")}, "holds labels"),
    ({"columns": "vector[N] y; real k;"}, "needs k, which no column gives"),
    ({"data": {"kk": 1}}, "not a constant of the program"),
    ({"data": {"y": 1}}, "not a constant of the program"),
    ({"data": [1]}, "data must be a dict"),
    ({"data": lambda frame: [1]}, "must return a dict"),
    ({"data": lambda frame: {"x": frame["Age"]}}, "Did you mean 'age'"),
    ({"data": lambda frame: {"y": frame["y"][1:]}}, "one value for each of the 70 rows"),
    ({"data": lambda frame: {"weight": frame["age"]}}, "leave `N` and `weight`"),
    ({"data": lambda frame: {"y": frame["y"] - frame["y"].mean()}}, "scale an outcome only by fixed"),
    ({"data": lambda frame: frame.sort_values("age").to_dict("list")}, "Keep the rows in their order"),
    ({"data": lambda frame: {"x": frame["y"] > 0}}, "computes x from the column 'y'"),
    ({"columns": "vector[N] y; real top;", "data": lambda frame: {"top": frame["y"].median()}}, "computes top"),
)
def test_bad_data_are_named(build, changes, expected):
    with pytest.raises(cbf.InputError, match=expected):
        build(**changes)


def test_columns_constants_and_functions_reach_stan_with_the_current_rows_first(build):
    both = pd.concat([CURRENT, HISTORICAL])
    columns = "vector[N] y; int K; matrix[N, K] X;"
    by_function = build(columns=columns, data=lambda frame: {"K": 2, "X": frame[["age", "x"]]})
    by_constants = build(columns=columns, data={"K": 2, "X": both[["age", "x"]]})
    for model in (by_function, by_constants):
        assert_array_equal(model._model.problem.stacked.values["X"], both[["age", "x"]])
        assert_array_equal(model._model.problem.stacked.values["y"], both["y"])
    assert by_function._model.info.hashes == by_constants._model.info.hashes


@pytest.mark.parametrize(
    ("labels", "codes"), [(["no", "yes"], [0, 1]), ([0, 1], [0, 1]), (["site B", "site A"], [1, 2])]
)
def test_labels_are_coded_alike_in_both_studies(build, labels, codes):
    frames = (each.assign(g=pd.Categorical.from_codes(each["b"], labels)) for each in (CURRENT, HISTORICAL))
    values = build(*frames)._model.problem.stacked.values
    assert_array_equal(values["g"], np.take(codes, [*CURRENT["b"], *HISTORICAL["b"]]))


def test_unused_input_is_noted(build):
    assert "column weight is not used" in build(CURRENT.assign(Weight=70))._model.info.notes[0]
    assert "function's X is not in the program" in build(data=lambda frame: {"X": frame["age"]})._model.info.notes[0]


def test_missing_rows_are_dropped_on_request(build):
    model = build(CURRENT.assign(x=CURRENT["x"].shift()), missing="drop")
    assert_array_equal(model._model.problem.observed, [CURRENT["y"][1:]])
