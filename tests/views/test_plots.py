"""What the figures draw, read back from them and set against closed forms and the results' tables."""

import io
import itertools
from functools import cache
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.collections import QuadMesh
from scipy import integrate, stats

import cbf_stan as cbf
from cbf_stan._views.plots.replicates import predictive_figure
from cbf_stan._views.plots.style import literal

DRIFTING = cbf.Binomial((30, 100), (20, 100))
CONFLICT = cbf.Binomial((60, 100), (2000, 10000))
NORMAL = cbf.Normal((0.09, 0.052), (0.205, 0.051))
MIXTURE = cbf.BetaMixture([cbf.Beta(0.5, 6), cbf.Beta(6, 0.5)], [0.2, 0.8])


@cache
def calibrated(model):
    return cbf.calibrate(model, seed=1)


def line(axes, label):
    (found,) = [each for each in axes.lines if each.get_label().startswith(label)]
    return np.asarray(found.get_xdata(), float), np.asarray(found.get_ydata(), float)


def texts(figure):
    """As they are drawn."""
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(image, format="svg")
    return [node.text for node in ElementTree.fromstring(image.getvalue()).findall(".//{*}text")]


def test_the_grid_shows_each_score_and_each_reason():
    calibration = calibrated(DRIFTING)
    axes, table = calibration.plot().axes[0], calibration.table
    shapes = np.array([float(tick.get_text()) for tick in axes.get_xticklabels()])

    def marked(label):
        return {(shapes[int(x)], shapes[int(y)]) for x, y in zip(*line(axes, label), strict=True)}

    def where(rows):
        return set(zip(table.a[rows], table.b[rows], strict=True))

    (mesh,) = [each for each in axes.collections if isinstance(each, QuadMesh)]
    expected = table[table.score > 0].pivot_table("score", "b", "a").reindex(index=shapes, columns=shapes)
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), expected)
    assert marked("Selected") == {(calibration.prior.a, calibration.prior.b)} and marked("Null") == {(1, 1)}
    assert marked("Out: observed log BF") == where(table.log_bf <= 0)
    assert marked("Out: most") == where((table.log_bf > 0) & (table.survival <= 0.5))
    assert marked("Out: observed outside") == where((table.log_bf > 0) & (table.survival > 0.5) & (table.score == 0))
    assert len({each.get_marker() for each in axes.lines}) == len(axes.lines) == 5


@pytest.mark.parametrize(
    "grid", [[cbf.Beta(6, 1)], [cbf.Beta(1, 6), cbf.Beta(2, 2), cbf.Beta(20, 3)], [MIXTURE, cbf.Beta(6, 1)]], ids=len
)
def test_any_grid_plots(grid):
    calibration = cbf.calibrate(CONFLICT, grid=grid)
    figure = calibration.plot("grid")
    assert line(figure.axes[0], "Selected")[0] == pytest.approx([calibration.prior.quantile(0.5)])
    assert ("null is kept" in figure.get_suptitle()) == (calibration.prior not in grid)
    assert "Observed" in texts(calibration.plot("replicates"))


def test_replicates_show_the_observed_value_the_hpdi_and_the_share_above_zero():
    calibration = calibrated(DRIFTING)
    leaders = calibration.table.nlargest(3, "score").itertuples()
    for axes, row in zip(calibration.plot("replicates").axes, leaders, strict=True):
        assert axes.get_title("left").startswith(str(cbf.Beta(row.a, row.b)))
        assert line(axes, "Observed")[0] == pytest.approx([row.log_bf])
        assert line(axes, "75% HPDI")[0] == pytest.approx([row.hpdi_low, row.hpdi_high])
        assert list(line(axes, "No preference")[0]) == [0, 0]
        # The top thousandth of the replicates may be left out.
        assert sum(spike[1, 1] for spike in axes.collections[0].get_segments()) == pytest.approx(row.survival, abs=1e-3)


def test_continuous_replicates_are_shaded_above_zero():
    calibration = calibrated(NORMAL)
    heights, edges, _ = calibration.plot("replicates").axes[0].patches[0].get_data()
    assert not heights[edges[1:] < 0].any()
    assert heights.sum() == pytest.approx(calibration.table.nlargest(1, "score").survival.item(), abs=1e-3)


def test_the_densities_of_delta_are_the_closed_forms():
    def prior(delta):
        return 0.2 * stats.beta.pdf(delta, 0.5, 6) + 0.8 * stats.beta.pdf(delta, 6, 0.5)

    def joint(delta):
        return prior(delta) * stats.norm.pdf(0.09, 0.205, np.sqrt(0.052**2 + 0.051**2 / delta))

    axes = cbf.fit(NORMAL, MIXTURE).plot().axes[0]
    delta, drawn = line(axes, "Prior")
    np.testing.assert_allclose(drawn, prior(delta), rtol=1e-6)
    np.testing.assert_allclose(line(axes, "Posterior")[1], joint(delta) / integrate.quad(joint, 0, 1)[0], rtol=1e-4)


def test_a_posterior_near_zero_gets_a_log_scale():
    axes = calibrated(CONFLICT).plot("delta").axes[0]
    delta, density = line(axes, "Posterior")
    assert axes.get_xscale() == "log"
    # The axis starts below the 2% quantile.
    assert 0.98 < np.trapezoid(density, np.log10(delta)) < 1.0001


def test_the_evidence_curve_is_the_beta_binomial():
    axes = calibrated(DRIFTING).plot("evidence").axes[0]
    delta, drawn = axes.lines[0].get_data()
    expected = stats.betabinom.logpmf(30, 100, 1 + 20 * delta, 1 + 80 * delta)
    np.testing.assert_allclose(drawn, expected - expected.max(), atol=1e-4)
    assert line(axes, "Highest")[0] == pytest.approx([delta[expected.argmax()]], abs=1e-3)


def test_a_fixed_weight_and_no_weight():
    fixed = cbf.fit(NORMAL, cbf.Fixed(0.3))
    assert "fixed at 0.3" in fixed.plot().get_suptitle()
    with pytest.raises(cbf.InputError, match="no evidence curve"):
        fixed.plot("evidence")
    with pytest.raises(cbf.InputError, match="no weight delta"):
        cbf.fit(NORMAL, cbf.RobustMAP()).plot("delta")


def test_the_forest_has_a_row_for_each_prior_and_keeps_names_as_text():
    names = ["$x$", r"$\frac$ <script>", "_under", r"a\$b"]
    comparison = cbf.compare(NORMAL, {name: cbf.Fixed(place / 4) for place, name in enumerate(names)})
    figure, table = comparison.plot(), comparison.table.query("parameter == 'theta'")
    bars, means = figure.axes[0].lines[0:10:2], figure.axes[0].lines[1:10:2]
    np.testing.assert_array_equal([bar.get_xdata() for bar in bars], table[["low", "high"]])
    np.testing.assert_array_equal([mean.get_xdata()[0] for mean in means], table["median"])
    assert [text.strip() for text in texts(figure) if text.strip() in names] == names
    assert comparison.plot(effect="delta").axes[0].get_xlabel() == "delta"
    with pytest.raises(cbf.InputError, match="Choose from: theta, delta"):
        comparison.plot(effect="beta")


def test_a_long_or_unprintable_name_is_tamed():
    assert literal("a\x00b\nc") == "a b c"
    assert literal("x" * 500, 10) == "x" * 10 + "\n" + "x" * 10 + "…"


def test_the_tipping_point_is_marked_where_the_probability_crosses():
    effect, chance = cbf.tipping_point(NORMAL, above=0).plot().axes
    (delta,), (level,) = line(chance, "Tipping point")
    precision = 0.052**-2 + delta * 0.051**-2
    assert stats.norm.cdf((0.09 / 0.052**2 + delta * 0.205 / 0.051**2) / precision**0.5) == pytest.approx(level)
    assert line(effect, "Posterior median")[1][0] == pytest.approx(0.09)
    assert len(cbf.tipping_point(DRIFTING).plot().axes) == 1


def test_operating_characteristics_follow_the_table():
    design, priors = cbf.Binomial(cbf.Planned(20), (20, 100)), {"_$a$": cbf.Fixed(0), "b": cbf.Fixed(1)}
    simulation = cbf.simulate(design, drift=[0.2, -0.1, 0], above=0.2, priors=priors)
    rows = simulation.table.query("prior == 'b'").sort_values("drift")
    np.testing.assert_array_equal(
        simulation.plot("coverage").axes[0].lines[1].get_xydata(), rows[["drift", "coverage"]]
    )
    figure = simulation.plot()
    assert list(figure.axes[0].lines[3].get_xdata()) == [-0.1, 0], "open marks are the type I errors"
    assert " _$a$" in texts(figure)
    truths = [{"theta": 0.2}, {"theta": 0.3}, {"theta": 0.4}]
    assert cbf.simulate(design, truth=truths, above=0.2, priors=priors).plot().axes[0].get_xlabel() == "True theta"
    assert len(cbf.simulate(design, truth=truths, drift=[0, 0.1], above=0.2, priors=priors).plot("bias").axes) == 3


def test_a_loaded_result_plots_the_same_and_shows_in_a_notebook(tmp_path):
    calibration = calibrated(DRIFTING)
    image = cbf.load(calibration.save(tmp_path / "choice.npz")).plot("delta")._repr_png_()
    assert image.startswith(b"\x89PNG") and image == calibration.plot("delta")._repr_png_()


def test_bad_arguments_list_the_choices():
    with pytest.raises(cbf.InputError, match="Choose from: grid, replicates, delta, evidence"):
        calibrated(DRIFTING).plot("funnel")
    with pytest.raises(cbf.InputError, match="Only a comparison"):
        calibrated(DRIFTING).plot(effect="theta")


def test_pyplot_does_not_hold_the_figure():
    assert calibrated(DRIFTING).plot("delta").canvas.manager is None


@pytest.mark.parametrize("scale", [1e-5, 1e-3, 1, 1e3, 1e5])
def test_a_predictive_checks_ticks_do_not_collide(scale):
    rng = np.random.default_rng(1)
    figure = predictive_figure({f"rate {n}": (n * scale, rng.normal(n, n / 4, 1000) * scale) for n in range(1, 7)})
    figure.draw_without_rendering()
    for axes in figure.axes:
        low, high = axes.get_xlim()
        boxes = [each.get_window_extent() for each in axes.get_xticklabels() if low <= each.get_position()[0] <= high]
        assert len(boxes) >= 2 and all(left.x1 + 2 < right.x0 for left, right in itertools.pairwise(boxes))
