"""This module defines the subcommands of `cbf-stan`. Their docstrings are the help that users see.

A subcommand gets the options that were given, parsed, as `values`. `destination` holds the flags that say where its
output goes: `as_json`, `out`, `report` and `progress`.
"""

import os
from dataclasses import replace
from typing import Any

import click

from ..._analyses.balance import balance as find_balance
from ..._analyses.comparison import compare as compare_priors
from ..._analyses.description import describe_prior
from ..._analyses.design import design as design_trial
from ..._analyses.provenance import identity
from ..._analyses.simulation import simulate as simulate_trials
from ..._analyses.tipping import tipping_point
from ..._core import checks, parse
from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError
from ..._core.version import __version__
from ..._data import read_table
from ..._models.front import check_model
from ..._results.public import record_of
from ..._results.result import ResultRecord
from ..._results.simulation import check_drift_range
from ..._work.checkpoint import resuming
from ..._work.files import json_text
from .. import options
from ..analysis import Analysis, asked_rule, calibration_options
from ..batch import run_batch
from ..examples import DEMO, copy_examples
from ..models import model_maker
from ..options import Values, only
from ..output import Output, threshold_part
from .flags import Job, flags, json_flag, output_flags, progress_flag


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(__version__, prog_name="cbf-stan")
def cli() -> None:
    """Borrow from a historical trial with a normalized power prior, calibrated by Bayes factor.

    Start with: cbf-stan demo
    """


def _analyse(values: Values, destination: dict[str, Any]) -> None:
    """Run the analysis behind `calibrate`, `fit` and `demo`, and print and store its output."""
    analysis = Analysis.checked(values)
    model = check_model(model_maker(values)())
    analysis.check(model)
    job = Job.checked(analysis.command, values, **destination)
    checkpoint_identity = identity(model, job.run.engine, "calibrate", analysis.calibration_settings.settings())
    with resuming(
        job.checkpoint if analysis.uses_bridge else None, job.run, "seed" in values, checkpoint_identity
    ) as run:
        output = analysis.run(model, run)
    job.finish(output)


@cli.command()
@flags(options.MODEL, options.CALIBRATION, options.SAMPLING, options.CONCLUSION, options.RUN, options.JOBS)
@output_flags
def calibrate(values: Values, **destination: Any) -> None:
    """Select the prior on the weight delta, and fit under it.

    \b
    cbf-stan calibrate --current new.csv --historical old.csv --formula "y ~ age + treatment" --family logistic
    cbf-stan calibrate --current 30/100 --historical 20/100 --family binomial
    """
    _analyse(values, destination)


@cli.command()
@flags(options.PRIOR, options.MODEL, options.SAMPLING, options.CONCLUSION, options.RUN, options.JOBS)
@output_flags
def fit(values: Values, **destination: Any) -> None:
    """Fit under a prior of your choice.

    \b
    cbf-stan fit --current new.csv --historical old.csv --formula "y ~ x" --family logistic --prior "Beta(1, 1)"
    """
    if isinstance(values.get("prior", ""), str):
        raise InputError('Give --prior, such as "Beta(1, 1)" or "Fixed(0.5)". To have one selected, use calibrate.')
    _analyse(values, destination)


@cli.command()
@flags(
    options.MODEL, options.PRIORS, options.DIFFERENCE, options.SAMPLING, options.CONCLUSION, options.RUN, options.JOBS
)
@output_flags
def compare(values: Values, **destination: Any) -> None:
    """Set the usual ways of borrowing side by side.

    With --below or --above, a tipping-point analysis follows.
    """
    model = model_maker(values)()
    rule = asked_rule(check_model(model), values)
    job = Job.checked("compare", values, **destination)
    run: Values = {"seed": job.run.seed, "engine": job.run.engine, "jobs": job.run.jobs, "progress": job.run.progress}
    settings = only(values, options.DIFFERENCE, options.SAMPLING)
    results: list[ResultRecord] = [record_of(compare_priors(model, values.get("prior"), **settings, **run))]
    if rule and check_model(model).info.has_history:
        results.append(record_of(tipping_point(model, **only(values, options.CONCLUSION), **run)))
    job.finish(Output("compare", tuple(results)))


@cli.command()
@flags(options.MODEL, options.DESIGN)
@output_flags
def balance(values: Values, **destination: Any) -> None:
    """Compare the studies' covariates, before and after weighting. No outcome is shown.

    \b
    cbf-stan balance --current new.csv --historical old.csv --formula "y ~ arm" --family logistic \\
        --weights "Propensity(age + stage)"
    """
    model = model_maker(values)()
    Job.checked("balance", values, **destination).finish(Output("balance", (record_of(find_balance(model)),)))


@cli.command()
@flags(options.MODEL, options.TIPPING, options.CONCLUSION, options.RUN, options.JOBS)
@output_flags
def tipping(values: Values, **destination: Any) -> None:
    """Find the delta, the mixture's weight or the bias at which the conclusion changes.

    \b
    cbf-stan tipping --family binomial --current 12/50 --historical 30/200 --treated 35/100 --above 0 --over bias
    cbf-stan tipping --family normal --current -0.4,0.7 --historical -0.7,0.13 --below 0 --over weight \\
        --prior "RobustMAP(vague_mean=0, vague_sd=3.5)"
    """
    model = model_maker(values)()
    job = Job.checked("tipping", values, **destination)
    run: Values = {"seed": job.run.seed, "engine": job.run.engine, "jobs": job.run.jobs, "progress": job.run.progress}
    result = tipping_point(model, **only(values, options.TIPPING, options.CONCLUSION), **run)
    job.finish(Output("tipping", (record_of(result),)))


@cli.command()
@flags(options.PRIOR, options.MODEL, options.DESIGN, options.RUN, options.JOBS)
@output_flags
def describe(values: Values, **destination: Any) -> None:
    """Say what a prior holds before the trial, and its effective sample size.

    \b
    cbf-stan describe --family binomial --size 6 --historical 23/107 --historical 12/44 --prior "MAP(0.8)"
    """
    if "prior" not in values:
        raise InputError('Give --prior, such as "MAP(0.8)" or "Beta(1, 1)".')
    model = model_maker(values)()
    job = Job.checked("describe", values, **destination)
    run: Values = {"seed": job.run.seed, "engine": job.run.engine, "jobs": job.run.jobs, "progress": job.run.progress}
    job.finish(Output("describe", (record_of(describe_prior(model, values["prior"], **run)),)))


@cli.command()
@flags(
    options.MODEL,
    options.DESIGN,
    options.SCENARIOS,
    options.CONCLUSION,
    options.PRIORS,
    options.THRESHOLD,
    options.CRITERION,
    options.RUN,
    options.JOBS,
    options.SCHEDULER,
)
@output_flags
def simulate(values: Values, **destination: Any) -> None:
    """Find a design's type I error, power, bias and coverage.

    CBF selects its prior again in every trial. With --out, an interrupted run resumes.

    \b
    cbf-stan simulate --family binomial --size 100 --historical 20/100 --drift 0,0.05,0.1 --above 0.2
    """
    model = model_maker(values)()
    job = Job.checked("simulate", values, **destination)
    drift_range = values.get("drift_range")
    if "alpha" in values:
        checks.fraction(values["alpha"], "alpha")
        check_drift_range(drift_range)
    elif drift_range:
        raise InputError("--drift-range is the range over which --alpha must hold. Give --alpha too.")
    settings = only(values, options.SCENARIOS, options.CONCLUSION, options.RUN, options.JOBS, options.SCHEDULER)
    settings |= calibration_options(values) | ({"priors": values["prior"]} if "prior" in values else {})
    result = record_of(simulate_trials(model, **settings, progress=job.run.progress, checkpoint=job.checkpoint))
    output = Output("simulate", (result,))
    try:
        if "alpha" in values:
            threshold_diagnostics = Diagnostics(warnings=result.threshold_warnings(values["alpha"]))
            output = Output("simulate", (replace(result, diagnostics=result.diagnostics + threshold_diagnostics),))
            output = output.plus(*threshold_part(result, values["alpha"], drift_range))
    finally:
        job.finish(output)


@cli.command()
@flags(
    options.MODEL,
    options.DESIGN,
    options.CONCLUSION,
    options.AIMS,
    options.PRIORS,
    options.CRITERION,
    options.RUN,
    options.JOBS,
    options.SCHEDULER,
)
@output_flags
def design(values: Values, **destination: Any) -> None:
    """Find each prior's level, and its power or size, at a type I error that holds.

    With --out, an interrupted run resumes.

    \b
    cbf-stan design --family binomial --size 50 --treated-size 100 --historical 40/200
        --truth risk_difference=0.15 --above 0 --drift-range -0.05,0.05
    """
    if not (truth := values.get("truth")):
        raise InputError("Give --truth, the effect that the trial is to detect, such as risk_difference=0.15.")
    model = model_maker(values)()
    job = Job.checked("design", values, **destination)
    settings = only(values, options.CONCLUSION, options.AIMS, options.RUN, options.JOBS, options.SCHEDULER)
    settings |= calibration_options(values) | ({"priors": values["prior"]} if "prior" in values else {})
    is_file = len(truth) == 1 and ("=" not in truth[0] or os.path.isfile(truth[0]))
    settings["truth"] = read_table(truth[0]) if is_file else parse.truths(truth, "--truth")
    result = design_trial(model, **settings, progress=job.run.progress, checkpoint=job.checkpoint)
    job.finish(Output("design", (record_of(result),)))


@cli.command()
@click.argument("plan")
@click.option("--out", metavar="DIR", required=True, help="The folder for the results.")
@flags(options.JOBS, options.SCHEDULER)
@json_flag
@progress_flag
def batch(plan: str, out: str, values: Values, as_json: bool, progress: bool) -> int:
    """Run every analysis in a TOML plan.

    A rerun does only what is missing or has changed. The exit status is 1 if any analysis failed.
    """
    summary = run_batch(plan, out, values.get("jobs"), progress, values.get("scheduler"))
    click.echo(json_text(summary.record()) if as_json else summary.text() + "\n", nl=False)
    return int(bool(summary.failed))


@cli.command()
@flags(options.RUN, options.JOBS)
@output_flags
def demo(values: Values, **destination: Any) -> None:
    """Run calibrate on a small simulated trial."""
    if not destination["as_json"]:
        click.echo(f"A simulated trial of relapse under a new treatment. Its two data files are in\n{DEMO}\n")
    files = {name: DEMO / f"{name}.csv" for name in ("current", "historical")}
    model = {"formula": "relapse ~ age + stage + treatment", "family": "logistic", **files}
    _analyse({**model, "below": 0.0, "seed": 1, **values}, destination)


@cli.command()
@click.argument("folder")
def examples(folder: str) -> None:
    """Copy the manual's simulated trials and Stan programs to FOLDER.

    No file is replaced.
    """
    click.echo(copy_examples(folder))
