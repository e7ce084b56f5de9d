"""The report and the batch index, read as a browser and a reviewer would."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbf_stan as cbf
from cbf_stan._analyses.predictive import predictive_check
from cbf_stan._analyses.report import gather_report
from cbf_stan._engines import SamplingError
from cbf_stan._views.report import check_path, index_page, pages
from cbf_stan._work.run import Run

NAME = "<script>$x$</script>"
NORMAL = cbf.Normal((0.09, 0.052), (0.205, 0.051))
ORDER = ["conclusion", "studies", "choice", "posterior", "borrowing", "diagnostics", "methods"]
RUN = {"seed": 1, "jobs": 1, "progress": False}


def page(result, posterior=None, **options):
    return pages.page(gather_report(result._record, posterior=posterior and posterior._record, **options))


def sections(source):
    """The words of each section, by its id."""
    found = re.findall(r'<section id="(\w+)".*?>(.*?)</section>', source, re.DOTALL)
    return {name: " ".join(html.unescape(re.sub("<.*?>", " ", body)).split()) for name, body in found}


def figure_texts(source):
    images = (base64.b64decode(each) for each in re.findall(r'base64,([^"]+)"', source))
    return [node.text for image in images for node in ElementTree.fromstring(image).findall(".//{*}text")]


def code(source):
    return html.unescape(re.search("<pre>(.*?)</pre>", source, re.DOTALL)[1])


@pytest.fixture(scope="module")
def trial():
    """Simulated, with a hostile name and outcomes that can be recognized."""
    rng = np.random.default_rng(1)
    arm = np.arange(60) % 2
    current = pd.DataFrame({"y": 7 + rng.normal(size=60) + 1.5 * arm, NAME: arm})
    historical = pd.DataFrame({"y": 7 + rng.normal(size=80)})
    model = cbf.GLM(f"y ~ `{NAME}`", current, historical, "gaussian", control={NAME: 0})
    calibration = cbf.calibrate(model, grid=[cbf.Beta(6, 1), cbf.Beta(1, 6)], replicates=200, **RUN)
    posterior = cbf.fit(model, calibration.prior, draws=800, warmup=200, **RUN)
    return current, historical, calibration, posterior, page(calibration, posterior=posterior, above=0.5, jobs=1)


def test_a_regressions_page_has_every_part_in_order(trial):
    *_, calibration, posterior, source = trial
    words, effect = sections(source), calibration._record.info.effect
    assert list(words) == ORDER
    assert posterior.probability(effect, above=0.5) > 0.9999 and "is above 0.9999" in words["conclusion"]
    assert "chosen from the same data" in words["conclusion"] and "simulate" in words["conclusion"]
    assert "Rows 60 80" in words["studies"]
    assert "Share of resamples" in words["choice"] and "HPDI mass" in words["choice"]
    assert "SD of y" in words["posterior"] and "Tipping point" in words["borrowing"]
    assert f"{posterior.diagnostics['ess']:,.0f}" in words["diagnostics"]
    for fact in (
        "108180",
        "seed 1",
        "draws 800",
        f"numpy {np.__version__}",
        calibration.provenance["data_hashes"]["current"],
    ):
        assert fact in words["methods"]


def test_names_stay_text_and_nothing_is_fetched(trial):
    source = trial[-1]
    assert "<script" not in source and NAME in sections(source)["posterior"]
    assert any(NAME in text for text in figure_texts(source))
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', source))
    assert "url(" not in source and "@import" not in source


def test_no_patients_value_is_on_the_page(trial):
    current, historical, *_, source = trial
    shown = " ".join([*sections(source).values(), *figure_texts(source)])
    for value in (*current.y, *historical.y):
        assert f"{value:.4f}" not in shown and str(value)[:6] not in shown
    assert not [end for end in (current.y.min(), current.y.max()) if f"{end:.3f}" in shown]


def test_the_code_gives_a_regression_again(trial):
    current, historical, calibration, posterior, source = trial
    names = {"current": current, "historical": historical}
    exec(code(source).rpartition("result.report")[0], names)
    pd.testing.assert_frame_equal(names["result"].table, calibration.table)
    pd.testing.assert_frame_equal(names["posterior"].summary(), posterior.summary())


MIXTURE = cbf.BetaMixture([cbf.Beta(0.5, 6), cbf.Beta(6, 0.5)], [1 / 3, 2 / 3])
KINDS = {
    "calibration": (
        lambda: cbf.calibrate(cbf.Binomial((22, 100), (20, 100)), grid=[MIXTURE, cbf.Beta(6, 1)]).reselect(0.9),
        "choice prior posterior borrowing",
    ),
    "posterior": (lambda: cbf.fit(NORMAL, cbf.RobustMAP(0.8, vague_sd=2)), "prior posterior borrowing"),
    "comparison": (lambda: cbf.compare(NORMAL, [cbf.Fixed(0.2), cbf.SAM(0.1)]), "prior posterior borrowing"),
    "tipping": (lambda: cbf.tipping_point(NORMAL, above=0.01, level=0.9), "borrowing"),
    "simulation": (
        lambda: cbf.simulate(cbf.Binomial(cbf.Planned(12), (20, 100)), drift=[0, 0.2], above=0.2),
        "operating",
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_result_has_a_page_whose_code_writes_the_same_page(kind, tmp_path, monkeypatch):
    make, middle = KINDS[kind]
    source = make().report(tmp_path / "new" / "first.html").read_text("utf-8")
    assert list(sections(source)) == ["conclusion", "studies", *middle.split(), "diagnostics", "methods"]
    monkeypatch.chdir(tmp_path)
    exec(code(source), {})
    assert (tmp_path / "report.html").read_text("utf-8") == source


def test_the_conclusion_follows_the_closed_form():
    posterior, chance = cbf.fit(NORMAL, cbf.Fixed(0)), stats.norm.cdf(0.09 / 0.052)
    source = page(posterior, command="cbf-stan fit <a>")
    words = sections(source)["conclusion"]
    assert "does not establish that theta is above 0" in words and f"P(theta > 0) = {chance:.4f}" in words
    assert "the one that the data favour" in words
    assert "reached under Pooling, Uniform; not reached under Fixed(0)" in words and "from delta = 0.07" in words
    assert code(source) == "cbf-stan fit <a>"
    words = sections(page(posterior, above=0, level=0.95))["conclusion"]
    assert "supports the conclusion that theta is above 0" in words and "data favour" not in words
    assert "is reached under every prior" in words


def test_a_loaded_result_says_what_is_left_out(trial, tmp_path):
    *_, calibration, posterior, _ = trial
    words = sections(page(cbf.load(calibration.save(tmp_path))))
    assert "posterior" not in words and "leaves out the posterior, " in words["conclusion"]
    loaded = cbf.load(posterior.save(tmp_path))
    words = sections(page(loaded, effect="Intercept", below=0))
    assert "borrowing" not in words and "leaves out the posterior predictive check" in words["conclusion"]
    assert "does not establish that Intercept is below 0" in words["conclusion"]
    with pytest.raises(cbf.InputError, match="Unknown effect"):
        page(loaded, effect="delta")


def test_the_predictive_check_is_the_beta_binomial():
    model = cbf.Binomial((28, 100), (200, 1000), treated=(50, 100))
    control, treated = predictive_check(model._model, cbf.fit(model, cbf.Fixed(1), seed=1)._record.draws, Run(1))
    tail = stats.betabinom.sf(27, 100, 229, 873)
    assert (control.observed, treated.observed, len(control.replicated)) == (28, 50, 1000)
    assert control.p_value == pytest.approx(2 * tail, abs=2 * 4 * np.sqrt(tail * (1 - tail) / 1000))


def test_the_predictive_check_finds_overdispersion_in_pieces():
    counts = np.random.default_rng(1).negative_binomial(1, 0.25, 3000)
    frame = pd.DataFrame({"y": counts})
    draws = {"Intercept": np.log(stats.gamma.rvs(counts.sum(), scale=1 / 3000, size=(1, 2000), random_state=1))}
    mean, sd, zeros, *thirds = predictive_check(cbf.GLM("y ~ 1", frame, frame[:50], "poisson")._model, draws, Run(1))
    assert len(mean.replicated) == 1000 and mean.p_value > 0.5 and max(sd.p_value, zeros.p_value) < 0.01
    # Every row has the same distribution, so ranking must not pull a third's replicates from the mean.
    for third in thirds:
        error = third.replicated.std() / np.sqrt(1000)
        assert third.replicated.mean() == pytest.approx(counts.mean(), abs=4 * error)


def test_a_custom_models_page_withholds_arrays_and_survives_a_failed_analysis(tmp_path, monkeypatch):
    (tmp_path / "mean.stan").write_text("""
data { int N; vector[N] weight; vector[N] y; vector[N] shift; }
parameters { real mu; }
model { mu ~ normal(0, 10); target += -0.5 * dot_product(weight, square(y - shift - mu)); }
generated quantities { array[N] real y_rep = normal_rng(shift + mu, 1); }""")
    frames = [pd.DataFrame({"y": stats.norm.ppf(np.arange(0.5, 30) / 30) + centre}) for centre in (0, 6)]
    model = cbf.CustomModel(tmp_path / "mean.stan", *frames, "y", data={"shift": np.full(60, 0.0123456)})

    def fail(*_):
        raise SamplingError("Stan gave up.")

    monkeypatch.setattr("cbf_stan._analyses.report.run_tipping", fail)
    monkeypatch.setattr("cbf_stan._analyses.report.run_comparison", fail)
    with pytest.warns(cbf.ReliabilityWarning, match="left out of the report. Stan gave up"):
        words = sections(page(cbf.fit(model, cbf.Fixed(1), **RUN), jobs=1))
    assert list(words)[:2] == ["warnings", "conclusion"]
    assert "tipping-point analysis failed" in words["warnings"] and "for: Mean of y." in words["warnings"]
    assert "third" not in words["posterior"], "a custom replicate may depend on its row's own outcome"
    assert "No threshold was given" in words["conclusion"]
    assert "0123456" not in words["methods"] and "data=data" in words["methods"]


def test_bad_requests_write_nothing(tmp_path):
    posterior, file = cbf.fit(NORMAL, cbf.Fixed(0)), tmp_path / "report.html"
    for options in ({"effect": "beta"}, {"below": 0, "above": 0}, {"level": 95}):
        with pytest.raises(cbf.InputError):
            posterior.report(file, **options)
    with pytest.raises(cbf.InputError, match=r"computed for P\(theta > 0\)"):
        cbf.tipping_point(NORMAL, above=0).report(file, below=0)
    with pytest.raises(cbf.InputError, match=r"must end in \.html"):
        posterior.report(tmp_path / "trial.csv")
    assert not list(tmp_path.iterdir())
    file.mkdir()
    with pytest.raises(cbf.InputError, match="is a folder"):
        check_path(file)


def test_the_index_links_each_report():
    empty = dict.fromkeys(
        ["prior", "median", "effect", "mean", "sd", "hpdi_low", "hpdi_high", "warnings", "error", "report"]
    )
    done = {"prior": "Beta(6, 1)", "effect_median": -0.51234, "sd": 0.25, "warnings": 2, "report": "a:b #1/report.html"}
    source = index_page(
        [
            empty | done | {"name": NAME, "status": "done"},
            empty | {"name": "two", "status": "failed", "error": f"No column {NAME}."},
            empty | {"name": "three", "status": "pending"},
        ]
    )
    assert re.findall('<a href="(.*?)"', source) == ["./a%3Ab%20%231/report.html"]
    assert "<script" not in source and "None" not in source
    for fact in ("Done: 1 of 3", "Failed: 1", "Pending: 1", "With warnings: 1", ">-0.512<", html.escape(NAME)):
        assert fact in source


_MEASURE = """<script>onload = () => document.body.textContent = JSON.stringify(Array.from(frames, frame => ({
  overflow: frame.document.documentElement.scrollWidth - frame.innerWidth,
  drawn: Array.from(frame.document.images, image => image.naturalWidth > 0),
  scripts: frame.document.scripts.length,
  requests: frame.performance.getEntriesByType("resource").length,
  model: frame.document.querySelector(".model").textContent,
})))</script>"""


def test_in_chromium_the_page_fits_a_phone_and_a_desktop_and_prints(trial, tmp_path):
    # Chrome first: Ubuntu 24.04 lets it have a sandbox, and denies one to an unpackaged Chromium.
    names = ["google-chrome", "chromium", "chromium-browser"]
    names += ["/Applications/Google Chrome.app/Contents/MacOS/Google Chrome"]
    names += [os.path.expandvars(r"%ProgramFiles%\Google\Chrome\Application\chrome.exe")]
    browser = next(filter(None, map(shutil.which, names)), None)
    if browser is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium")

    def show(name, source, *flags):
        (file := tmp_path / f"{name}.html").write_text(source, "utf-8")
        quiet = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
        switches = [*quiet.split(), "disable-sync", f"user-data-dir={tmp_path / name}", *flags]
        switches += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [browser, *(f"--{switch}" for switch in switches), file.as_uri()]
        return subprocess.run(command, capture_output=True, check=True, encoding="utf-8", timeout=300).stdout

    source = trial[-1]
    frames = "".join(f'<iframe width="{width}" srcdoc="{html.escape(source)}"></iframe>' for width in (360, 1280))
    shown = show("frames", f'<meta charset="utf-8">{frames}{_MEASURE}', "dump-dom")
    phone, desktop = json.loads(html.unescape(re.search("<body>(.*)</body>", shown)[1]))
    for found in (phone, desktop):
        assert found["overflow"] <= 0 and found["drawn"] == [True] * 7
        assert found["scripts"] == found["requests"] == 0 and NAME in found["model"]
    show("report", source, f"print-to-pdf={tmp_path / 'report.pdf'}")
    assert 5 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 11
