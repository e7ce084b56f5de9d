"""What the package relies on in stanli and CmdStan. Other test files import `needs_cmdstan`."""

import logging
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cbf_stan as cbf
from cbf_stan import InputError
from cbf_stan._engines import (
    Declaration,
    Density,
    Program,
    SamplingError,
    require,
    sample,
    toolchain,
    versions,
)
from cbf_stan._families import FAMILIES


def _why_no_cmdstan():
    try:
        require("cmdstan")
    except InputError as error:
        return str(error)
    return ""


_REASON = _why_no_cmdstan()
# Where CmdStan is required, a test runs without it too, and fails with the engine's own message.
needs_cmdstan = pytest.mark.skipif(bool(_REASON) and not os.environ.get("CBF_STAN_REQUIRE_CMDSTAN"), reason=_REASON)
each_engine = pytest.mark.parametrize("engine", ["stanli", pytest.param("cmdstan", marks=needs_cmdstan)])

# One program serves all the sampling tests, since CmdStan takes a while to compile each.
MODEL = Program(
    "model",
    """
    data { int<lower=0> n; int<lower=0, upper=n> y; matrix[2, 3] centre; real wall; real tail; }
    transformed data { print("data"); }
    parameters { real<lower=0, upper=1> p; matrix[2, 3] M; array[2] vector[2] a; real<lower=1> edge; }
    transformed parameters { real odds = p / (1 - p); }
    model {
      if (M[1, 1] > wall) reject("past the wall");
      if (p > 0.6) print("large");
      target += binomial_lpmf(y | n, p) + normal_lpdf(to_vector(M) | to_vector(centre), 1);
      for (i in 1:2) target += normal_lpdf(a[i] | [10 * i + 1, 10 * i + 2]', 1);
      target += -tail * edge;
    }
    generated quantities { real noise = normal_rng(0, M[1, 1]); }
    """,
)
DATA = {"n": 10, "y": 3, "centre": np.arange(6.0).reshape(2, 3), "wall": 100, "tail": 1}
NAMES = (
    *("p", "M[1,1]", "M[2,1]", "M[1,2]", "M[2,2]", "M[1,3]", "M[2,3]"),
    *("a[1,1]", "a[2,1]", "a[1,2]", "a[2,2]", "edge"),
)
SHORT = {"seed": 0, "chains": 2, "draws": 50, "warmup": 100}
POINTS = np.random.default_rng(1).normal(size=(50, 12))


def run(engine, data=DATA, program=MODEL, **options):
    return sample(program, data, engine=engine, **SHORT | options)


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / "main.stan"


def test_no_stan_library_is_imported_until_needed():
    code = "import sys, cbf_stan._engines; assert not {'stanli', 'bridgestan', 'cmdstanpy'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_includes_are_expanded_in_every_form(tmp_path):
    files = {
        "main.stan": '// #include no.stan\nfunctions {\n#include "sub dir/f.stan"\n}\n/*\n#include no.stan */'
        'parameters { #include <x.stan> } model { if (x > 9) print("#include no.stan"); target += f(x); }',
        "sub dir/f.stan": "#include g.stan // beside f\n#include h.stan\nreal f(real x) { return g(h(x)); }",
        "sub dir/g.stan": "real g(real x) { return 2 * x; } // no newline",
        "h.stan": "real h(real x) { return x + 1; }",
        "x.stan": "real x;",
    }
    program = Program.from_file(write(tmp_path, files))
    assert program.name == "main"
    assert "#include" not in program.code
    assert Density(pickle.loads(pickle.dumps(program)), {}).log_density([[3]]) == [8]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = f"// Macrì{newline}parameters {{ real x; }}".encode(encoding)
    assert list(Program.from_file(write(tmp_path, {"main.stan": text})).declarations("parameters")) == ["x"]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "Cannot read.*main.stan"),
        ({"main.stan": "model {}\0"}, "NUL"),
        ({"main.stan": "\n#include a.stan"}, "main.stan', line 2, includes a.stan, but there is no file"),
        ({"main.stan": "#include a.stan", "a.stan": "#include main.stan"}, "cycle"),
        ({"main.stan": "#include s/a", "s/a": "#include b", "s/b": "", "b": ""}, "Rename one"),
        (
            {"main.stan": "#include a.stan\nmodel {\n  target += z;\n}", "a.stan": "data {\n\n\n}\n"},
            r"(?s)main.stan', line 3, column 12.* 3: +target \+= z.*not in scope",
        ),
        ({"main.stan": "\n\n\ndata {\n#include a.stan\n}", "a.stan": "int n;\nint 3;"}, "a.stan', line 2"),
    ],
)
def test_a_bad_file_is_named(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        Program.from_file(write(tmp_path, files))


def test_builtin_swaps_the_family(tmp_path, monkeypatch):
    files = {
        "stan/toy.stan": "functions {\n#include families/logistic.stan\n}",
        "stan/families/other.stan": "real other() { return 1; }",
    }
    write(tmp_path, files)
    for package in (tmp_path, tmp_path / "cbf_stan"):
        monkeypatch.setattr("cbf_stan._engines.program._PACKAGE", package)
        assert "real other()" in Program.builtin.__wrapped__("toy", "other").source


def test_declarations(tmp_path):
    source = """
    functions { real data_f(data real x) { real local = x; return local; } }
    data {
      int<lower=0> a, b;  // real comment;
      array[a, max({a, b})] vector<lower=(a > b ? -1 : 0), upper=1>[2] c; /* } */
      cov_matrix[a] real_d;
    }
    transformed   data { int hidden = 1; }
    generated quantities {
      array[2] int e = {1, 2}, f = {max(a, b), 3};
      for (i in 1:2) { real inner = 1; print("real s; }"); }
      if (a < b) e[1] = 2;
      real g = a < b, h;
    }
    """
    program = Program.from_file(write(tmp_path, {"main.stan": source}))
    assert list(program.declarations("data").items()) == [
        ("a", Declaration("int", 0)),
        ("b", Declaration("int", 0)),
        ("c", Declaration("real", 3)),
        ("real_d", Declaration("real", 2)),
    ]
    vector, scalar = Declaration("int", 1), Declaration("real", 0)
    assert program.declarations("generated quantities") == {
        "e": vector,
        "f": vector,
        "g": scalar,
        "h": scalar,
    }
    assert program.declarations("parameters") == {}
    with pytest.raises(InputError, match="declares a tuple"):
        Program("pair", "data { tuple(int, real) t; }").declarations("data")


def test_density_keeps_constants_and_the_jacobian():
    source = "parameters { real<lower=0> s; } model { target += normal_lpdf(2 | 0, 1) + gamma_lpdf(s | 3, 2); }"
    density, u = Density(Program("gamma", source), {}), np.linspace(-2, 2, 9)
    expected = -2 - np.log(2 * np.pi) / 2 + np.log(4) + 3 * u - 2 * np.exp(u)
    values, gradients = density.gradient(u[:, None])
    assert_allclose([density.log_density(u[:, None]), values], [expected, expected], rtol=1e-14)
    assert_allclose(gradients[:, 0], 3 - 2 * np.exp(u), rtol=1e-14)


def test_rejection_and_nan_are_minus_infinity():
    source = 'parameters { real x; } model { if (x > 5) reject("no"); target += log(x); }'
    density, points = Density(Program("log", source), {}), [[6], [-1], [1], [np.nan]]
    assert_array_equal(density.log_density(points), [-np.inf, -np.inf, 0, -np.inf])
    values, gradients = density.gradient(points)
    assert_array_equal(values, [-np.inf, -np.inf, 0, -np.inf])
    assert_array_equal(gradients[:, 0], [np.nan, np.nan, 1, np.nan])


def test_points_may_have_any_layout_but_only_one_width():
    density = Density(MODEL, DATA)
    expected = density.log_density(POINTS)
    assert_array_equal(density.log_density(np.asfortranarray(POINTS)[::-2]), expected[::-2])
    assert density.log_density(POINTS[:0]).shape == (0,)
    for method in (density.log_density, density.gradient, density.constrain, density.unconstrain):
        with pytest.raises(InputError, match=r"\(points, 12\)"):
            method(POINTS[:, :11])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": 11}, "y is 11"),
        ({"y": 2.5}, "cannot hold 2.5"),
        ({"y": np.nan}, "cannot hold nan"),
        ({"n": 2**31}, "cannot hold"),
        ({"y": [3]}, "y has 1 dimensions"),
        ({"wall": "high"}, "numbers only"),
        ({"wall": None}, "numbers only"),
        ({"centre": [[1, 2, 3], [4]]}, "different lengths"),
        ({"centre": np.ones(6)}, "centre has 1 dimensions"),
        ({"centre": np.ones((2, 4))}, "centre"),
        ({"centre": np.ones((3, 2))}, "centre has size 3 in dimension 1, but is declared with 2"),
    ],
)
def test_bad_data_are_refused(change, message):
    with pytest.raises(InputError, match=f"'model'.*{message}"):
        Density(MODEL, DATA | change)


def test_missing_data_are_listed():
    with pytest.raises(InputError, match="no value was given for centre, wall, tail"):
        Density(MODEL, {"n": 1, "y": 1})


def test_data_arrive_exactly():
    source = """
    data { int k; array[2] int flags; matrix[0, k] none; array[2] matrix[1, k] x; }
    generated quantities { array[2] matrix[1, k] copy = x; int total = sum(flags); }
    """
    x = np.array([[[0.1 + 0.2, np.inf, 1e-310]], [[np.nan, -np.inf, -1e300]]])
    data = {"k": 3.0, "flags": np.array([True, True]), "none": [], "x": x, "unused": "text"}
    values = Density(Program("copy", source), data).constrain(np.empty((1, 0)), generated=True)
    assert_array_equal(values[0], [*x.ravel(order="F"), 2])


def test_transforms_and_names():
    density = Density(MODEL, DATA)
    assert density.names() == NAMES
    assert density.names(transformed=True, generated=True) == (*NAMES, "odds", "noise")
    assert density.names(generated=True) == (*NAMES, "noise")
    values = density.constrain(POINTS, transformed=True)
    assert_allclose(values[:, -1], np.exp(POINTS[:, 0]))
    # A point holds each vector of an array in turn; values run through the first index fastest.
    assert_array_equal(values[:, 7:11], POINTS[:, [7, 9, 8, 10]])
    assert_allclose(density.unconstrain(values[:, :-1]), POINTS, atol=1e-13)


@pytest.mark.parametrize("declaration", ["vector[4]", "array[2] vector[2]", "vector<multiplier=2>[4]"])
def test_round_trip_without_bounds(declaration):
    density = Density(Program("free", f"parameters {{ {declaration} x; }}"), {})
    assert_array_equal(density.unconstrain(density.constrain(POINTS[:, :4])), POINTS[:, :4])


def test_generated_quantities_follow_the_seed():
    density, points = Density(MODEL, DATA), np.ones((3, 12))
    first, again, other = (density.constrain(points, generated=True, seed=s)[:, -1] for s in (0, 0, 1))
    assert_array_equal(first, again)
    assert len({*first, *other}) == 6
    with pytest.raises(InputError, match="normal_rng: Scale"):
        density.constrain(-points, generated=True)


def test_values_on_a_bound_are_moved_inside():
    source = "parameters { real<lower=0, upper=1> p; real<lower=0> s; ordered[2] o; simplex[3] w; }"
    density = Density(Program("bounds", source), {})
    values = np.array([[1, 0, 1, 2, 0.2, 0.3, 0.5], [0, 1, 5, 5, 0, 0, 1]])
    points = density.unconstrain(values)
    assert np.isfinite(points).all()
    assert_allclose(density.constrain(points), values, atol=1e-12)
    with pytest.raises(InputError, match="break the constraints"):
        density.unconstrain(values + 1e-6)


def test_one_density_serves_threads_and_workers():
    density, points = Density(MODEL, DATA), np.tile(POINTS, (100, 1))
    batches = [points + shift for shift in range(4)]
    expected = [density.log_density(batch) for batch in batches]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(density.log_density, batches)), expected)
        assert_array_equal(list(pool.map(density.constrain, batches)), [*map(density.constrain, batches)])
        programs = [Program("new", f"parameters {{ vector[{size}] x; }}") for size in range(1, 5)]
        assert list(pool.map(lambda program: Density(program, {}).dimension, programs)) == [1, 2, 3, 4]
    assert_array_equal(joblib.Parallel(2)(joblib.delayed(density.log_density)(b) for b in batches), expected)


@each_engine
def test_draws_match_the_closed_form_in_silence(engine, capfd, caplog):
    with caplog.at_level(logging.DEBUG, "cmdstanpy"):
        draws = run(engine, draws=2000, warmup=300)
    assert capfd.readouterr() == ("", "")
    assert not [record for record in caplog.records if record.name == "cmdstanpy"]
    assert draws.names == NAMES
    mean = np.array([4 / 12, 0, 3, 1, 4, 2, 5, 11, 21, 12, 22, 2])
    sd = np.array([np.sqrt(32 / (144 * 13)), *[1] * 11])
    # Four standard errors at an effective size of half the 4,000 draws; the exponential's kurtosis is 9.
    assert_allclose((draws.values.mean(axis=(0, 1)) - mean) / sd, 0, atol=4 / np.sqrt(2000))
    assert_allclose(draws.values.std(axis=(0, 1)) / sd, 1, atol=4 * np.sqrt(2 / 2000))
    points = draws.unconstrained.reshape(-1, 12)
    assert_allclose(Density(MODEL, DATA).log_density(points), draws.stats["lp"].ravel(), atol=1e-8)
    kinds = {key: array.dtype.kind for key, array in draws.stats.items() if array.shape == (2, 2000)}
    floats = dict.fromkeys(["lp", "acceptance_rate", "step_size", "energy"], "f")
    assert kinds == floats | {"tree_depth": "i", "n_steps": "i", "diverging": "b"}


@each_engine
def test_only_the_seed_decides_the_draws(engine):
    first = run(engine).values
    assert not np.array_equal(first[0], first[1])
    with ThreadPoolExecutor(2) as pool:
        parallel, other = pool.map(lambda seed: run(engine, seed=seed, jobs=2).values, [0, 2**31 - 1])
    assert_array_equal(parallel, first)
    assert not np.array_equal(other, first)
    task = joblib.delayed(sample)(MODEL, DATA, engine=engine, **SHORT)
    for draws in joblib.Parallel(2)([task, task]):
        assert_array_equal(draws.values, first)


@each_engine
@pytest.mark.parametrize("chains", [1, 2])
def test_chains_start_at_their_inits(engine, chains):
    # So steep a slope makes the first step diverge, which leaves each chain where it started.
    draws = run(engine, DATA | {"tail": 1e6}, chains=chains, inits=POINTS[:chains], warmup=0, draws=1)
    assert_allclose(draws.unconstrained[:, 0], POINTS[:chains], atol=1e-12)


@each_engine
def test_tuning_reaches_the_sampler(engine):
    assert run(engine, max_depth=2).stats["tree_depth"].max() == 2
    small, large = (run(engine, adapt_delta=target).stats["step_size"].mean() for target in (0.99, 0.6))
    assert small < large / 2


@each_engine
def test_draws_that_round_onto_a_bound_are_kept(engine):
    draws = run(engine, DATA | {"tail": 1e15}, draws=200, warmup=200, max_depth=6)
    assert (draws.values[..., -1] == 1).any()
    assert np.isfinite(draws.unconstrained).all()


@each_engine
@pytest.mark.parametrize("inits", [None, POINTS[:2]])
def test_a_failed_start_gives_the_reason(engine, inits, capfd):
    with pytest.raises(SamplingError, match=r"'model'.*past the wall"):
        run(engine, DATA | {"wall": -100}, inits=inits)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "source",
    [
        "parameters { unit_vector[3] u; }",
        "transformed data { real m = normal_rng(0, 1); } parameters { real x; } model { x ~ normal(m, 1); }",
    ],
)
def test_draws_from_another_density_are_refused(source):
    with pytest.raises(SamplingError, match="differs by"):
        run("stanli", {}, Program("other", source))


@needs_cmdstan
def test_cmdstan_is_checked_against_the_density(monkeypatch):
    other = toolchain.executable(MODEL.through("model").source)
    monkeypatch.setattr(toolchain, "executable", lambda source: other)
    with pytest.raises(SamplingError, match=r"cmdstan sampled.*differs by"):
        run("cmdstan", program=Program("model", MODEL.source.replace("-tail", "-1.01 * tail")))


def assert_engines_agree(model, prior):
    """Means and SDs within four standard errors, and CmdStan's draws pass the self-check."""
    fits = [cbf.fit(model, prior, seed=1, draws=1000, engine=engine, jobs=1) for engine in ("stanli", "cmdstan")]
    first, second = (fit.summary().query("sd > 0") for fit in fits)
    assert not first["mean"].equals(second["mean"])
    assert_allclose((first["mean"] - second["mean"]) / np.hypot(first["mcse_mean"], second["mcse_mean"]), 0, atol=4)
    # The log of an SD has variance (kurtosis - 1) / (4 ESS), and none of these has a kurtosis above 5.
    ess = [np.minimum(summary["ess_bulk"], summary["ess_tail"]) for summary in (first, second)]
    assert_allclose(np.log(first["sd"] / second["sd"]) / np.sqrt(1 / ess[0] + 1 / ess[1]), 0, atol=4)
    return fits


def simulated_glm(family):
    rng = np.random.default_rng(1)

    def study():
        x = rng.normal(size=80)
        noisy = 0.2 + 0.5 * x + rng.logistic(size=80)
        y = {"gaussian": noisy, "poisson": rng.poisson(np.exp(0.2 + 0.5 * x))}.get(family, noisy > 0)
        return pd.DataFrame({"x": x, "y": y})

    return cbf.GLM("y ~ x", current=study(), historical=study(), family=family)


@needs_cmdstan
@pytest.mark.parametrize("family", FAMILIES)
def test_engines_agree_on_every_family(family):
    for fit in assert_engines_agree(simulated_glm(family), cbf.Beta(2, 2)):
        assert fit.diagnostics["self_check"]["passed"]


@needs_cmdstan
@pytest.mark.parametrize("prior", [cbf.Fixed(0.5), cbf.RobustMAP(), cbf.Commensurate()], ids=str)
def test_engines_agree_on_every_other_program(prior):
    assert_engines_agree(simulated_glm("logistic"), prior)


@pytest.mark.parametrize(
    "options", [{"seed": -1}, {"seed": 2**31}, {"draws": 0}, {"inits": POINTS[:3]}, {"adapt_delta": 1}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        run("stanli", **options)


def test_engine_names_and_versions():
    assert versions("stanli").keys() == {"stanli", "bridgestan"}
    with pytest.raises(InputError, match="Did you mean 'cmdstan'"):
        require("CmdStan")


@pytest.fixture
def stub(tmp_path, monkeypatch):
    """A folder that passes for CmdStan 2.37. Its makefile copies the source, and counts its builds."""
    recipe = "%: %.stan\n\t@echo >> builds; sleep 0.1; ! grep broken $< >&2 && cp $< $@\n"
    write(tmp_path, {"cmdstan/makefile": f"CMDSTAN_VERSION := 2.37.0\n{recipe}", "temp files/keep": ""})
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "cmdstan"))
    monkeypatch.setenv("CBF_STAN_CACHE", str(tmp_path / "my cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp files"))
    return tmp_path / "cmdstan"


def test_a_missing_cmdstan_says_how_to_install_it(stub):
    (stub / "makefile").unlink()
    with pytest.raises(InputError, match=r"not found.*install_cmdstan"):
        run("cmdstan")


def test_cmdstanpy_2_needs_a_recent_cmdstan(stub, monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda package: "2.0.0")
    assert versions("cmdstan")["cmdstan"] == "2.37.0"
    (stub / "makefile").write_text("CMDSTAN_VERSION := 2.36.0\n")
    with pytest.raises(InputError, match=r"2\.37 or later.*2\.36\.0"):
        require("cmdstan")


@pytest.mark.skipif(os.name == "nt" or not shutil.which("make"), reason="needs make and a POSIX shell")
def test_each_source_is_compiled_once_for_each_version(stub):
    with ThreadPoolExecutor(4) as pool:
        paths = list(pool.map(toolchain.executable, "aabb"))
    assert [path.read_text() for path in paths] == list("aabb")
    assert all(path.is_relative_to(stub.parent / "my cache") for path in paths)
    assert (stub / "builds").read_text() == "\n\n"
    (stub / "makefile").write_text((stub / "makefile").read_text().replace("2.37.0", "2.37.1"))
    assert toolchain.executable("a") != paths[0]
    with pytest.raises(SamplingError, match="could not compile the program:\nbroken"):
        toolchain.executable("broken")
