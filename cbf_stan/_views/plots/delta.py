"""Figures of the weight δ: its prior and posterior, and the evidence for each of its values."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit, log_expit, logit

from ..._core.errors import InputError
from ..._core.model_info import SeparateWeighting, SharedWeighting
from ..._core.priors import Hypothesis, log_mass
from ..._evidence.records import Curve
from ..._math import spline
from ..._math.arrays import Array, log_sum_exp, normalize
from ..._math.quadrature import Nodes
from ..._results.calibration import CalibrationRecord
from ..._results.posterior import PosteriorRecord
from .studies import weights_figure
from .style import BLUE, INK, ORANGE, PALE, SMALL_DELTA, delta_axis, legend, literal, panels, title

_POINTS = 1500


def _points(lowest: float = 0.0) -> Nodes:
    """Return the points at which a curve is drawn: even in δ, or in log δ from a `lowest` above 0.

    Their widths are set so that a prior's mass at a point is its density along that axis.
    """
    at = logit(np.geomspace(lowest, 1 - 1e-6, _POINTS) if lowest else np.linspace(0, 1, _POINTS).clip(1e-6, 1 - 1e-6))
    log_delta, log_complement = log_expit(at), log_expit(-at)
    return Nodes(log_delta, log_complement, (np.log(np.log(10)) if lowest else -log_delta) - log_complement)


def _log_evidence_at(curve: Curve, points: Nodes) -> Array:
    """Return the log evidence (points,), interpolated between the curve's nodes by a cubic spline in logit δ."""
    known = np.isfinite(curve.log_evidence)
    at = curve.nodes.logit[known]
    return spline.evaluate(at, spline.cubic(at, curve.log_evidence[known]), points.logit)


def _decade(delta: float) -> float:
    """Return the greatest power of ten that is at most `delta`, and no less than 1e-30."""
    return float(10 ** np.floor(np.log10(max(delta, 1e-30))))


def _fixed_figure(posterior: PosteriorRecord) -> Figure:
    """Draw a fixed or estimated δ as one spike, or raise `InputError` if the prior has no δ."""
    if not posterior.delta_rows:
        raise InputError(
            f'{posterior.prior} has no weight delta to plot. Plot "forest", or a comparison that includes it.'
        )
    delta = posterior.summary["delta"]["mean"]
    figure, (axes,) = panels(2.2)
    axes.plot([delta, delta], [0, 1], "o-", color=BLUE, linewidth=2, markevery=[1], clip_on=False)
    axes.set(ylim=(0, 1.1), yticks=[0, 1], ylabel="Probability")
    delta_axis(axes)
    title(figure, posterior.info.weighting.fixed_title.format(prior=posterior.prior, delta=delta))
    return figure


def _prior_figure(prior: Hypothesis) -> Figure:
    """Draw the prior of each study's δ alone.

    A calibration's curve holds all the studies at one δ, so it gives no posterior of their own.
    """
    points = _points()
    density = np.exp(log_mass(prior, points))
    figure, (axes,) = panels(3.2)
    handles = axes.plot(points.delta, density, "--", color=INK, label=literal(f"Prior, {prior}", 48))
    axes.set(ylim=(0, 1.1 * max(density[np.abs(points.delta - 0.5) <= 0.49].max(), 1)), ylabel="Density")
    delta_axis(axes)
    legend(figure, handles)
    title(figure, "The prior of each study's δ. A fit has their posteriors")
    return figure


def _separate_figure(result: CalibrationRecord | PosteriorRecord, prior: Hypothesis) -> Figure:
    """Draw the posterior of each study's δ for a fit, or only their common prior for a calibration."""
    return weights_figure(result, prior) if isinstance(result, PosteriorRecord) else _prior_figure(prior)


def _shared_figure(result: CalibrationRecord | PosteriorRecord, prior: Hypothesis) -> Figure:
    """Draw the prior and posterior densities of one δ, on a log axis if its posterior median is small.

    The posterior is the prior times the evidence curve, so it is smooth and needs no draws.
    """
    curve = result.curve
    assert curve is not None
    terms = curve.log_evidence + log_mass(prior, curve.nodes)
    low, median = expit(np.interp([0.02, 0.5], np.cumsum(normalize(terms)), curve.nodes.logit))
    lowest = _decade(low / 3) if median < SMALL_DELTA else 0.0
    points = _points(lowest)
    densities = [np.exp(log_prior := log_mass(prior, points))]
    figure, (axes,) = panels(3.2)
    handles = axes.plot(points.delta, densities[0], "--", color=INK, zorder=3, label=literal(f"Prior, {prior}", 48))
    densities.append(np.exp(log_prior + _log_evidence_at(curve, points) - log_sum_exp(terms)))
    handles += axes.plot(points.delta, densities[1], color=BLUE, linewidth=2, label="Posterior")
    axes.fill_between(points.delta, densities[1], color=PALE, alpha=0.6, linewidth=0)
    # A density can be infinite at 0 or 1, so the ends do not set the scale.
    inner = (points.delta >= (lowest or 0.01)) & (points.delta <= (0.9 if lowest else max(0.99, min(median, 0.999))))
    axes.set_ylim(0, 1.1 * max(np.array(densities)[:, inner].max(), 0.1 if lowest else 1))
    axes.set_ylabel("Density of log10 δ" if lowest else "Density")
    delta_axis(axes, "log" if lowest else "linear", lowest)
    legend(figure, handles)
    title(figure, "How much is borrowed: the prior and posterior of δ")
    return figure


_DELTA_FIGURES = {SharedWeighting: _shared_figure, SeparateWeighting: _separate_figure}


def delta_figure(result: CalibrationRecord | PosteriorRecord) -> Figure:
    """Draw what the result says of δ: its distribution under a Beta prior or a mixture, or else its one value."""
    if isinstance(result.prior, Hypothesis):
        return _DELTA_FIGURES[type(result.info.weighting)](result, result.prior)
    assert isinstance(result, PosteriorRecord)
    return _fixed_figure(result)


def evidence_figure(result: CalibrationRecord | PosteriorRecord) -> Figure:
    """Draw the log evidence against δ, less its highest value.

    Only differences are drawn, since a custom model's likelihood may drop constants.
    """
    curve = result.curve
    if curve is None and isinstance(result, PosteriorRecord) and result.separate:
        raise InputError('With a delta for each study there is no one evidence curve. Plot "delta" instead.')
    if curve is None:
        raise InputError(f"A fit under {result.prior} computes no evidence curve. Fit under a Beta prior to get one.")
    # Where the curve is flat down to 0, this is the upper end of its top.
    shoulder = curve.nodes.delta[curve.log_evidence >= curve.log_evidence.max() - 0.05].max()
    lowest = _decade(shoulder / 100) if shoulder < SMALL_DELTA else 0.0
    points = _points(lowest)
    values = _log_evidence_at(curve, points)
    best = int(np.argmax(values))
    values -= values[best]
    figure, (axes,) = panels(3.2)
    axes.plot(points.delta, values, color=BLUE, linewidth=2)
    peak = "Highest as δ goes to 0" if best == 0 else f"Highest near δ = {points.delta[best]:.2g}"
    handles = axes.plot(points.delta[best], 0, "D", color=ORANGE, mec="white", ms=8, clip_on=False, label=peak)
    # A vague initial prior sends the curve far down at δ = 0, and strong conflict does at δ = 1.
    depth = float(np.clip(-1.3 * values[points.delta >= (lowest or 0.01)].min(), 0.1, 30))
    axes.set(ylim=(-depth, 0.06 * depth), ylabel="Log evidence, less its highest")
    axes.grid(axis="y", color="#e2e6ea")
    delta_axis(axes, "log" if lowest else "linear", lowest)
    legend(figure, handles)
    title(figure, result.info.weighting.evidence_title)
    return figure
