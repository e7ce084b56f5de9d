"""The result of `compare`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.priors import UNIFORM
from .._math.mcmc import ess_mean
from .posterior import Posterior
from .result import Result
from .text import Block, Table, chance, decimals, number


def _sd_error(posterior: Posterior, name: str) -> float:
    """The relative Monte Carlo error of a posterior SD."""
    draws = posterior._draws_of(name)
    if name in posterior._exact or np.ptp(draws) == 0:
        return 0.0
    squares = (draws - draws.mean()) ** 2
    return float(squares.std() / np.sqrt(ess_mean(squares)) / squares.mean() / 2)


def _weight(value: float, before: float) -> str:
    return chance(value, 2) if 0 < before < 1 else number(value, 2)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(Result):
    """One model's posteriors under several priors."""

    _posteriors: dict[str, Posterior]

    @property
    def posteriors(self) -> dict[str, Posterior]:
        """By label."""
        return dict(self._posteriors)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each prior and quantity or contrast. `sd_change` is in per cent of the uniform prior's SD."""
        uniform = [label for label, each in self._posteriors.items() if each.prior == UNIFORM]
        baseline = self._posteriors[uniform[-1]]
        rows = []
        for label, posterior in self._posteriors.items():
            for name, row in posterior._rows.items():
                usual = baseline._rows[name]["sd"]
                ratio = row["sd"] / usual if 0 < usual < np.inf else np.nan
                error = 0.0 if label in uniform else np.hypot(_sd_error(posterior, name), _sd_error(baseline, name))
                change = {"sd_change": 100 * (ratio - 1), "sd_change_se": 100 * ratio * error}
                rows.append({"prior": label, "parameter": name, **row, **change})
        return pd.DataFrame(rows)

    def _effect_table(self, effect: str, table: pd.DataFrame) -> Table:
        chosen = table[table.parameter == effect]
        places = decimals(np.fmin(chosen.sd.max(), (chosen.hpdi_high - chosen.hpdi_low).max()))
        rows = [
            (
                row["prior"],
                number(row["mean"], places),
                number(row["sd"], places),
                f"{number(row['hpdi_low'], places)} to {number(row['hpdi_high'], places)}",
                f"{row['sd_change']:+.1f}%" + (f" ({row['sd_change_se']:.1f})" if row["sd_change_se"] else "")
                if np.isfinite(row["sd_change"])
                else "-",
            )
            for row in chosen.to_dict("records")
        ]
        change = "SD against uniform" + (" (SE)" if chosen.sd_change_se.any() else "")
        return Table((effect, "Mean", "SD", "95% HPDI", change), rows)

    def _priors_table(self) -> Table:
        rows = []
        for label, posterior in self._posteriors.items():
            borrowed, weights = posterior.patients_borrowed, posterior._mixture.get("informative")
            rows.append(
                (
                    label,
                    str(posterior.prior),
                    number(posterior._summary.get("delta", {}).get("mean", np.nan), 2),
                    " to ".join(_weight(each, weights[0]) for each in weights[:2]) if weights else "-",
                    "-" if borrowed is None else number(borrowed, 0),
                )
            )
        return Table(("", "Prior", "Mean delta", "Informative weight", "Borrowed"), rows, labels=2)

    def _definitions(self) -> str:
        with_delta_first = sorted(self._posteriors.values(), key=lambda each: "delta" not in each._summary)
        estimates = [each.patients_borrowed for each in with_delta_first]
        definitions = dict.fromkeys(estimate.definition for estimate in estimates if estimate is not None)
        borrowed = (
            f"Borrowed {self._about.unit} are {'; or, with no delta, '.join(definitions)}. " if definitions else ""
        )
        return f"{borrowed}An informative weight is shown before and after the data."

    def _blocks(self) -> list[Block]:
        table = self.table
        names = dict.fromkeys([self._about.effect, *table.parameter])
        effects = [self._effect_table(name, table) for name in names if name != "delta"]
        return [self._priors_table(), self._definitions(), *effects, f"Seed {self._provenance['seed']}."]

    def _record(self) -> dict[str, Any]:
        priors = {label: posterior._record() for label, posterior in self._posteriors.items()}
        return {"comparison": self.table.to_dict("records"), "priors": priors}
