"""How each prior borrows as the current data drift away from the history.

Copy this file and change the last lines to your own trial. Each level of drift is one data set, so this shows
what you would conclude from it. For error rates over many trials, use `cbf.simulate`.
"""

import pandas as pd
from matplotlib.figure import Figure

import cbf_stan as cbf


def drift_study(models, effect, priors, **options):
    """A row for each level of drift and prior.

    `models` maps each level to its model. `priors` and `options`, such as `seed`, go to `cbf.compare`.
    """
    rows = []
    for drift, model in models.items():
        for label, posterior in cbf.compare(model, priors, **options).posteriors.items():
            summary, prior = posterior.summary(), posterior.prior
            row = {"drift": drift, "method": label, "prior": str(prior)}
            row |= summary.loc[effect, ["mean", "sd", "hpdi_low", "hpdi_high"]].to_dict()
            if "delta" in summary.index:
                row |= summary.loc["delta", ["mean", "sd"]].add_prefix("delta_").to_dict()
            if isinstance(prior, cbf.Beta):
                row |= {f"prior_q{percent}": prior.quantile(percent / 100) for percent in (25, 50, 75)}
            if "informative" in posterior.mixture.index:
                row |= posterior.mixture.loc["informative", ["prior_weight", "posterior_weight"]].to_dict()
            rows.append(row | {"warnings": " ".join(posterior.warnings)})
    return pd.DataFrame(rows)


def drift_figure(table, effect, drift_label):
    """The prior that CBF selects, over the posterior means and SDs of the effect and of δ."""
    figure = Figure(figsize=(9, 8), layout="constrained")
    axes = figure.subplot_mosaic([["prior", "prior"], ["mean", "sd"], ["delta_mean", "delta_sd"]])
    chosen = table[table.method == "CBF"]
    spread = [chosen.prior_q50 - chosen.prior_q25, chosen.prior_q75 - chosen.prior_q50]
    axes["prior"].errorbar(chosen.drift, chosen.prior_q50, spread, fmt="o", markersize=4)
    for row in chosen.itertuples():
        shapes = row.prior.removeprefix("Beta")
        where = {"xytext": (0, 3), "textcoords": "offset points", "ha": "center", "va": "bottom"}
        axes["prior"].annotate(shapes, (row.drift, row.prior_q75), rotation=90, fontsize=7, **where)
    axes["prior"].set(title="Selected Beta prior on δ: median and quartiles", ylim=(0, 1.35), yticks=[0, 0.5, 1])
    titles = {"mean": f"mean of {effect}", "sd": f"SD of {effect}", "delta_mean": "mean of δ", "delta_sd": "SD of δ"}
    for column, title in titles.items():
        for index, (label, rows) in enumerate(table.groupby("method", sort=False)):
            # Open markers keep methods that coincide visible.
            style = {"marker": "os^vD<>"[index % 7], "color": f"C{index}", "fillstyle": "none", "linewidth": 1}
            axes[column].plot(rows.drift, rows[column], label=label, markersize=5, **style)
        axes[column].set_title(f"Posterior {title}")
    for axis in axes.values():
        axis.set_xlabel(drift_label)
    axes["mean"].legend(frameon=False)
    return figure


if __name__ == "__main__":
    trials = {events: cbf.Binomial(current=(events, 80), historical=(45, 150)) for events in range(12, 41, 2)}
    methods = {"CBF": "CBF", "Uniform": cbf.Beta(1, 1), "RMAP": cbf.RobustMAP(), "SAM": cbf.SAM(0.15)}
    result = drift_study(trials, "theta", methods, seed=1)
    print(result.pivot(index="drift", columns="method", values="mean").round(3))
    result.to_csv("drift.csv", index=False)
    drift_figure(result, "θ", "Events in 80 patients, against 45 in 150").savefig("drift.png")
    print("Wrote drift.csv and drift.png.")
