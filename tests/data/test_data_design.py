"""Formulas become the same matrices in both studies, and nothing else is ever evaluated."""

import contextlib
import functools
import itertools
import subprocess
import sys
import textwrap

import formulaic
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

from cbf_stan._core import limits
from cbf_stan._core.errors import InputError
from cbf_stan._data import BINARY, CONTINUOUS, COUNT, Planned, build_design, load_studies
from cbf_stan._data.formula.expression import TRANSFORMS

RNG = np.random.default_rng(5)
ALL = pd.DataFrame(
    {
        "y": RNG.integers(2, size=60),
        "n": RNG.integers(3, 9, size=60),
        "x": RNG.uniform(1, 9, size=60),
        "z": RNG.normal(size=60),
        "arm": np.tile([0, 1], 30),
        # The current study lacks the baseline, and the historical one lacks the last level.
        "site": ["b", "c", "c"] * 10 + ["a", "a", "b"] * 10,
    }
)


def design(formula, frame=ALL, outcome=BINARY, **options):
    return build_design(formula, load_studies(frame[:30], frame[30:]), outcome=outcome, **options)


def stacked(result, part="x"):
    return np.concatenate([getattr(result.current, part), getattr(result.historical, part)])


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "x + site",
        "site*x - 1",
        "0 + site:C(arm)",
        "x:site + C(arm):site",
        "(x + z + site)**2 - x:z",
        "site/x",
        "scale(x) + center(z) + log(x):log2(n) + exp(z) + log10(n)",
        "poly(x, 3)*arm + bs(z, df=5)",
        "bs(x) + bs(z, degree=2)",
        "I(x**2 / 3 - z) + I(z > 0)",
    ],
)
def test_matches_formulaic_on_the_stacked_frame(right):
    expected, result = formulaic.model_matrix(right, ALL), design(f"y ~ {right}")
    assert result.names == tuple(expected.columns)
    np.testing.assert_allclose(stacked(result), expected.to_numpy(float), atol=1e-13)
    for rows in (result.current, result.historical):
        assert all(a.dtype == np.float64 and a.flags.c_contiguous for a in rows.content)


def test_levels_terms_and_notes():
    result = design("y ~ site*x + scale(z)")
    np.testing.assert_array_equal(stacked(result)[:, 1:3], np.c_[ALL.site == "b", ALL.site == "c"])
    assert result.terms["site"] == (1, 2, 5, 6)
    assert result.terms["site:x"] == (5, 6)
    assert result.terms["z"] == result.terms["scale(z)"] == (4,)
    assert result.notes[:2] == ("The event is y = 1.", "The baseline of site is a.")
    assert any(note.startswith("site[T.c] is 0 in every historical row") for note in result.notes)
    assert result.outcome == "y"
    assert not result.warnings  # trials need not share their sites


def test_baselines():
    assert design("y ~ C(site, 'b')").names[1:] == ("C(site, 'b')[T.a]", "C(site, 'b')[T.c]")
    assert design("y ~ C(arm, baseline=1)").names[1:] == ("C(arm, baseline=1)[T.0]",)
    declared = ALL.assign(n=pd.Categorical(np.tile(["3", "1", "2"], 20), categories=["9", "3", "2", "1"]))
    assert design("y ~ n", declared).names[1:] == ("n[T.2]", "n[T.1]")
    stages = ALL.assign(n=["1", "2"] * 15 + ["1", "2b"] * 15)
    assert design("y ~ C(n)", stages).names[1:] == ("C(n)[T.2]", "C(n)[T.2b]")


def test_the_control_arm_is_the_baseline():
    studies = load_studies(ALL.assign(arm=["drug", "placebo"] * 30), ALL.drop(columns="arm"))
    result = build_design("y ~ arm", studies, outcome=BINARY, control={"arm": "placebo"})
    assert result.names == ("Intercept", "arm[T.drug]")
    assert not result.historical.x[:, 1].any()


def test_awkward_names():
    names = {"x": "body weight (kg)", "z": "pre.1", "n": "lambda", "arm": "delta", "y": "C"}
    frame = ALL.rename(columns=names).assign(sigma=ALL.x**2, Intercept=ALL.z**2)
    right = "log(`body weight (kg)`) + I(pre.1^3) + sqrt(lambda) + delta + sigma + Intercept + delta:pre.1"
    result = design(f"C ~ {right}", frame)
    assert result.names == (
        *("Intercept", "log(`body weight (kg)`)", "I(pre.1 ** 3)", "sqrt(lambda)"),
        *("delta (covariate)", "sigma (covariate)", "Intercept (covariate)", "delta:pre.1"),
    )
    expected = [np.log(ALL.x), ALL.z**3, np.sqrt(ALL.n), ALL.arm, ALL.x**2, ALL.z**2, ALL.arm * ALL.z]
    np.testing.assert_allclose(stacked(result)[:, 1:], np.transpose(expected))
    assert result.terms["delta"] == (4, 7)


@pytest.mark.parametrize(
    ("formula", "outcome", "y", "trials", "offset"),
    [
        ("y/n ~ log(n)", BINARY, ALL.y, ALL.n, 0),
        ("y/4 ~ x", BINARY, ALL.y, 4, 0),
        ("cbind(y, n) ~ x", BINARY, ALL.y, ALL.y + ALL.n, 0),
        ("cbind(y, n - y) ~ x", BINARY, ALL.y, ALL.n, 0),
        ("I(site != 'b') ~ x", BINARY, ALL.site != "b", 1, 0),
        ("n ~ offset(log(x)) + arm + offset(-z)", COUNT, ALL.n, 1, np.log(ALL.x) - ALL.z),
        ("log1p(abs(z)) ~ x", CONTINUOUS, np.log1p(abs(ALL.z)), 1, 0),
        ("I(x - z) ~ z", CONTINUOUS, ALL.x - ALL.z, 1, 0),
    ],
)
def test_outcomes_and_offsets(formula, outcome, y, trials, offset):
    result = design(formula, outcome=outcome)
    assert len(result.names) == 2
    for part, expected in {"y": y, "trials": trials, "offset": offset}.items():
        np.testing.assert_allclose(stacked(result, part), np.asarray(expected, float))


def test_rows_are_dropped_before_scaling():
    result = design("y ~ scale(x)", ALL.assign(x=ALL.x.mask(ALL.index == 0)), missing="drop")
    np.testing.assert_allclose(stacked(result)[:, 1], (ALL.x[1:] - ALL.x[1:].mean()) / ALL.x[1:].std())
    np.testing.assert_array_equal(stacked(result, "y"), ALL.y[1:])


def test_placeholders_fit_planned_groups_and_are_not_described():
    studies = load_studies(Planned(8, covariates=pd.DataFrame({"n": [1]})), ALL.assign(y=2))
    result = build_design("y/n ~ 1", studies, outcome=BINARY)
    assert (result.current.y <= result.current.trials).all()
    assert result.description[1]["current"] == "not yet observed"


@pytest.mark.parametrize(
    ("right", "cause"),
    [
        ("x + z + I(x - 2*z) + arm", "I(x - 2 * z) is collinear with 'x', 'z',"),
        ("one + x", "one is constant in both"),
        ("I(0*x) + x", "I(0 * x) is constant in both"),
        ("word + x", "word is constant in both"),
    ],
)
def test_unidentified_coefficients_are_warned_of(right, cause):
    (warning,) = design(f"y ~ {right}", ALL.assign(one=0.1, word="w")).warnings
    assert cause in warning


def test_poor_scaling_is_not_collinearity():
    assert not design("y ~ I(x*1e9) + I(z/1e9) + I(n + 2000) + I((n + 2000)**2)").warnings


@pytest.mark.parametrize(
    ("formula", "outcome", "cause"),
    [
        ("n ~ x", BINARY, "must be 0/1"),
        ("n/y ~ x", BINARY, "more events than trials"),
        ("y/y ~ x", BINARY, "no trials"),
        ("cbind(y, z) ~ x", BINARY, "must be a count"),
        ("x ~ z", COUNT, "must be a count"),
        ("I(-n) ~ z", COUNT, "must be a count"),
        ("n/x ~ z", COUNT, "offset"),
        ("cbind(y, n) ~ z", CONTINUOUS, "binary outcomes"),
        ("site ~ z", CONTINUOUS, "needs numbers"),
        ("log(y) ~ z", CONTINUOUS, r"'log\(y\)' is infinite"),
        ("log(x) ~ z:x", CONTINUOUS, "also used"),
        ("y ~ Y", BINARY, "same column"),
    ],
)
def test_bad_outcomes(formula, outcome, cause):
    with pytest.raises(InputError, match=cause):
        design(formula, outcome=outcome)


@pytest.mark.parametrize(
    ("right", "cause"),
    [
        ("", "needs an outcome"),
        ("x ~ z", "one ~"),
        ("0", "no coefficients"),
        ("offset(x) - 1", "no coefficients"),
        ("x + (1|site)", "CustomModel"),
        (".", "Name the covariates"),
        ("x + x^2", r"I\(x\*\*2\)"),
        ("x*x", r"I\(x\*\*2\)"),
        ("x - offset(z)", "subtracts"),
        ("x:offset(z)", "interaction"),
        ("log(offset(x))", "whole term"),
        *((slip, "Cannot read") for slip in ["x z", "x +", "x/10", "2:x", "x*0", "(x", "log(x", "x:-z", "()"]),
        ("x * * z", "Cannot read"),
        ("log(z)", r"'log\(z\)' is infinite or undefined in \d+ rows of the current"),
        ("I(log(z) > 0)", "undefined"),
        ("scale(0*x + 0.1)", "undefined"),
        ("I(x*1e200):I(z*1e200)", "infinite"),
        ("log(x, 2)", r"Write log\(x\)"),
        ("log(site)", "needs numbers"),
        ("I(site == 'd')", "No row has 'd'"),
        ("C(site, 'd')", "not one of its levels"),
        ("as_factor(site)", "Did you mean 'C'"),
        ("np.log(x)", "Did you mean 'log'"),
        ("poly(arm, 2)", "distinct values"),
        ("bs(x, df=2)", "at least the degree"),
        ("I(x # z)", "not allowed"),
        ("RNG", "no column 'RNG'"),
        ("I(x.values)", "no column 'x.values'"),
        ("I(__import__('os'))", "not allowed"),
        ("I(log(x).real)", "not allowed"),
        ("I(x[0])", "not allowed"),
        ("I((lambda: x)())", "not allowed"),
        ("I([x for x in z])", "not allowed"),
        ("I(f'{x}')", "not allowed"),
        ("{x}", "Cannot read"),
        ("poly(x, degree=len(x))", "plain number"),
        ("I(x * 9**9**9)", "infinite"),
        ("I(9**9**9)", "no column"),
        ("I(site == 'a'*10**9)", "not allowed"),
        ("poly(x, 10**6)", "plain number"),
        ("poly(x, 1000000)", "from 1 to"),
        ("(x + z + n + arm)**50", "Cannot read|too many"),
        ("(x + z + n + arm)**9", "too many terms"),
        pytest.param("*".join(f"v{i}" for i in range(40)), "too many terms", id="crossed"),
        pytest.param("I(" + "-" * 110 + "v)", "no column 'v'", id="deep"),
        pytest.param("I(" + "-" * 5000 + "x)", "too long", id="deeper"),
        pytest.param("x" + "+x" * 4000, "Cannot read", id="long"),
    ],
)
def test_bad_terms(right, cause):
    with pytest.raises(InputError, match=cause):
        design(f"y ~ {right}")


@pytest.mark.parametrize("size", [101, 10_001])
def test_a_patient_id_is_named_as_the_cause(size):
    frame = pd.DataFrame({"y": 1, "id": [f"P{number}" for number in range(size)]})
    with pytest.raises(InputError, match=f"{size:,} levels.*patient ID"):
        build_design("y ~ id", load_studies(frame, frame), outcome=BINARY)


PIECES = ["x", "z", "site", "0", "1", "2", "'a'", "log(", "C(", "I(", "poly(", "offset(", *"()))++-*:/^,=`"]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(PIECES), max_size=7))
def test_any_formula_works_or_is_an_input_error(pieces):
    with contextlib.suppress(InputError):
        assert np.isfinite(design("y ~ " + " ".join(pieces)).current.x).all()


# Each factor's columns, worked out without the package or formulaic. A categorical one has a column for each level.
NUMERIC = {
    "x": ALL.x,
    "z": ALL.z,
    "log(x)": np.log(ALL.x),
    "sqrt(n)": np.sqrt(ALL.n),
    "exp(z)": np.exp(ALL.z),
    "abs(z)": np.abs(ALL.z),
    "center(n)": ALL.n - ALL.n.mean(),
    "scale(x)": (ALL.x - ALL.x.mean()) / ALL.x.std(),
    "I(x^2 / 10 - z)": ALL.x**2 / 10 - ALL.z,
}
COLUMNS = {name: [values.to_numpy(float)] for name, values in NUMERIC.items()} | {
    "site": [(ALL.site == level).to_numpy(float) for level in "abc"],
    "C(arm)": [(ALL.arm == level).to_numpy(float) for level in (0, 1)],
    "poly(z, 2, raw=True)": [ALL.z.to_numpy(), ALL.z.to_numpy() ** 2],
}


@st.composite
def valid_formulas(draw, factors):
    """The right side of a formula, the terms that it stands for, and its offset."""
    parts, terms = [], set()
    for _ in range(draw(st.integers(1, 3))):
        chosen = draw(st.lists(st.sampled_from(factors), min_size=1, max_size=3, unique=True))
        subsets = [subset for size in (1, 2, 3) for subset in itertools.combinations(chosen, size)]
        forms = [
            ("*".join(chosen), subsets),
            (":".join(chosen), [chosen]),
            (" + ".join(chosen), [[factor] for factor in chosen]),
            (f"({' + '.join(chosen)})**2", [subset for subset in subsets if len(subset) <= 2]),
        ]
        if len(chosen) == 2:
            forms.append(("/".join(chosen), [chosen[:1], chosen]))
        text, expanded = draw(st.sampled_from(forms))
        parts.append(text)
        terms.update(map(frozenset, expanded))
    text, offset = " + ".join(parts), np.zeros(len(ALL))
    if draw(st.booleans()):
        text, offset = f"{text} + offset(log(n))", np.log(ALL.n)
    form = draw(st.sampled_from(["{}", "1 + {}", "0 + {}", "{} - 1"]))
    if form in ("{}", "1 + {}"):
        terms.add(frozenset())
    return form.format(text), terms, offset


def products(term):
    """Every product of one column from each factor."""
    choices = itertools.product(*(COLUMNS[factor] for factor in sorted(term)))
    return [np.prod([np.ones(len(ALL)), *choice], axis=0) for choice in choices]


@settings(max_examples=75)
@given(valid_formulas(list(NUMERIC)))
def test_a_valid_numeric_formula_has_one_product_for_each_term(case):
    right, terms, offset = case
    result = design(f"y ~ {right}")
    spelled = {design_name(factor): factor for factor in NUMERIC}
    found = [frozenset(spelled[part] for part in name.split(":") if part != "Intercept") for name in result.names]
    assert set(found) == terms and len(found) == len(terms)
    np.testing.assert_allclose(stacked(result).T, [products(term)[0] for term in found], rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(stacked(result, "offset"), offset, rtol=1e-14)


@functools.cache
def design_name(factor):
    return design(f"y ~ 0 + {factor}").names[0]


@settings(max_examples=75)
@given(valid_formulas(["site", "C(arm)", "log(x)", "poly(z, 2, raw=True)"]))
def test_a_valid_formula_with_factors_spans_its_terms_with_no_spare_column(case):
    """Which levels are left out is a convention; the space that the columns span is not."""
    right, terms, _ = case
    found = stacked(design(f"y ~ {right}"))
    expected = np.column_stack([column for term in terms for column in products(term)])
    ranks = [np.linalg.matrix_rank(matrix) for matrix in (found, expected, np.c_[found, expected])]
    assert ranks == [found.shape[1]] * 3


@pytest.mark.skipif(sys.platform != "linux", reason="RLIMIT_AS is enforced only on Linux")
def test_limits_are_met_before_allocating():
    code = """
        import resource, formulaic, numpy as np, pandas as pd
        from cbf_stan._data import BINARY, build_design, load_studies
        from cbf_stan._core.errors import InputError

        i = np.arange(150_000)
        frame = pd.DataFrame({"y": i % 2, "id": i, "a": i % 97, "b": i % 89, "c": i % 83})
        studies = load_studies(frame, frame)
        build_design("y ~ C(a)", load_studies(frame[:99], frame[:99]), outcome=BINARY)
        cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 300_000_000
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        for right in ["C(id)", "C(a):C(b):C(c)", "C(a) + C(b)"]:
            try:
                build_design("y ~ " + right, studies, outcome=BINARY)
            except InputError as error:
                print(error)
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(code)], capture_output=True, text=True)
    lines = done.stdout.splitlines()
    assert len(lines) == 3, done.stderr
    for line, size in zip(lines, ["150,000 levels", "716,539 coefficients", "times 185"], strict=True):
        assert size in line
        assert "patient ID" in line


def test_the_manual_lists_the_transforms_and_limits():
    manual = (ROOT / "docs" / "data.md").read_text(encoding="utf-8")
    assert [name for name in TRANSFORMS if f"`{name}(" not in manual] == []
    sizes = [value for name, value in vars(limits).items() if name.isupper() and isinstance(value, int)]
    assert [value for value in sizes if f"| {value:,} |" not in manual] == []
