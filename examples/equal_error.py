"""Ways to borrow, compared at equal type I error on the paper's binomial and normal designs.

It prints the tables of docs/equal-error.md. Copy it and change `DESIGNS` to compare priors on your own trial.
"""

import cbf_stan as cbf

# The paper's designs have one arm. Each gets a treated arm like it, and the history stands for controls.
DESIGNS = {
    "Binomial": {
        "model": cbf.Binomial(cbf.Planned(100), (20, 100), treated=cbf.Planned(100)),
        "truth": {"risk_difference": 0.15},
        "widths": (0, 0.025, 0.05, 0.1),
        "difference": 0.15,
        "one arm": {"truth": {"theta": 0.32}, "effect": "theta", "above": 0.2},
    },
    "Normal": {
        "model": cbf.Normal((0, 1), (0, 1), treated=(0, 1)),
        "truth": {"mean_difference": 3.5},
        "widths": (0, 0.5, 1, 2),
        "difference": 4,
        "one arm": {"truth": {"theta": 2.8}, "effect": "theta", "above": 0},
    },
}


def priors(model, difference):
    kl, mse = (cbf.optimal_prior(model, difference=difference, criterion=name) for name in ("kl", "mse"))
    return {
        "CBF": "CBF",
        "Uniform": cbf.Beta(1, 1),
        f"KL-optimal, {kl}": kl,
        f"MSE-optimal, {mse}": mse,
        "Fixed δ of 0.5": cbf.Fixed(0.5),
        "Robust MAP": cbf.RobustMAP(0.5),
        "No borrowing": cbf.Fixed(0),
    }


def table(design):
    """Each prior's power, at the level that holds the type I error at 0.025 over each range of drift."""
    model, chosen = design["model"], priors(design["model"], design["difference"])
    columns = {
        f"±{width:g}" if width else "No drift": {"truth": design["truth"], "above": 0, "drift_range": (-width, width)}
        for width in design["widths"]
    } | {"One arm": design["one arm"]}
    powers = [cbf.design(model, priors=chosen, **options).table.power.round(3) for options in columns.values()]
    lines = [f"| Prior | {' | '.join(columns)} |", "|---|" + "--:|" * len(columns)]
    for row, label in enumerate(chosen):
        cells = (
            f"**{each[row]:.3f}**" if each[row] == each.max() > each.min() + 0.002 else f"{each[row]:.3f}"
            for each in powers
        )
        lines.append(f"| {label} | {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    for name, design in DESIGNS.items():
        print(f"## {name}\n\n{table(design)}\n")
