"""Checking the arguments of `Normal`, and deriving the numbers of patients from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core import checks
from ..._core.errors import InputError
from ..._data import Planned
from .pairs import pair, pairs
from .single_arm import check_arms

Pair = tuple[float, float]
"""An estimate and its standard error, or a prior's mean and SD."""


def _checked_estimate(value: object, name: str, sd: float | None = None) -> Pair:
    """Return the estimate and standard error of the argument `name`. A planned arm has the estimate 0."""
    if isinstance(value, Planned) and name != "historical":
        if value != Planned(value.size):
            raise InputError("A planned arm of a Normal model has only a size, such as Planned(100).")
        if sd is None:
            raise InputError("A planned arm needs one patient's SD, for its standard error. Give sd (--sd).")
        return 0.0, sd / value.size**0.5
    estimate, se = pair(value, name, "(estimate, standard error), such as (0.09, 0.052)")
    se = checks.positive(se, f"The {name} standard error")
    checks.number(se, f"The {name} standard error", 1e-50, 1e50)
    return checks.number(estimate, f"The {name} estimate", -1e50, 1e50), se


def _checked_patients(value: Any, studies: int) -> int | list[int] | None:
    """Return `historical_patients` as a total, as a number for each of several studies, or as None."""
    if not isinstance(value, list | tuple | np.ndarray):
        return None if value is None else checks.integer(value, "historical_patients", 1)
    if len(value) not in (1, studies):
        raise InputError(f"historical_patients has {len(value)} numbers. Give the total, or one for each of {studies}.")
    sizes = [checks.integer(size, "Each of historical_patients", 1) for size in value]
    return sizes if len(sizes) > 1 else sizes[0]


@dataclass(frozen=True)
class Estimates:
    """The data of a `Normal` model, whose docstring explains them."""

    current: Pair | None
    """The current estimate of θ, or None in a single-arm trial."""
    studies: list[Pair]
    treated: Pair | None
    treated_initial: Pair | None
    historical_patients: int | list[int] | None
    sd: float | None
    """The SD of one patient's outcome, as the user gave it."""
    planned_sizes: dict[str, int]
    """The patients in each arm that is only planned, by the name of its argument."""

    @classmethod
    def checked(
        cls,
        current: Any,
        historical: Any,
        historical_patients: Any = None,
        treated: Any = None,
        treated_initial: Any = None,
        sd: float | None = None,
    ) -> "Estimates":
        """Return the user's arguments once they are checked, or raise an error that names the wrong one."""
        check_arms(current, treated)
        sd = None if sd is None else checks.number(checks.positive(sd, "sd"), "sd", 1e-40, 1e40)
        control, studies = (
            None if current is None else _checked_estimate(current, "current", sd),
            [_checked_estimate(study, "historical") for study in pairs(historical)],
        )
        if treated_initial is not None:
            if treated is None:
                raise InputError("treated_initial is the prior on the treated arm's mean. Give treated too.")
            mean, spread = pair(treated_initial, "treated_initial", "(mean, SD), such as (0, 100)")
            treated_initial = checks.number(mean, "treated_initial's mean"), checks.positive(spread, "Its SD")
        if historical_patients is not None and not studies:
            raise InputError("historical_patients counts the patients of historical. Give that too, or leave it out.")
        arms = {"current": current, "treated": treated}
        return cls(
            control,
            studies,
            None if treated is None else _checked_estimate(treated, "treated", sd),
            treated_initial,
            _checked_patients(historical_patients, len(studies)),
            sd,
            {name: arm.size for name, arm in arms.items() if isinstance(arm, Planned)},
        )

    @property
    def planned(self) -> bool:
        return bool(self.planned_sizes)

    @property
    def sizes(self) -> tuple[float, ...]:
        """The patients of each historical study, or nothing if they are not known. A total is shared by precision."""
        if isinstance(self.historical_patients, list):
            return tuple(map(float, self.historical_patients))
        precisions = np.array([se for _, se in self.studies]) ** -2.0
        if self.historical_patients:
            return tuple((self.historical_patients * precisions / precisions.sum()).tolist())
        return () if self.sd is None else tuple((self.sd**2 * precisions).tolist())

    @property
    def patients(self) -> float | None:
        """The historical patients in all, if they are known."""
        return round(sum(self.sizes), 6) or None

    @property
    def patient_sd(self) -> float | None:
        """One patient's SD, as given or else as the history's size and precision imply, if either is known."""
        if self.sd or not self.patients:
            return self.sd
        return float(self.patients / sum(se**-2 for _, se in self.studies)) ** 0.5

    def format_arm(self, arm: Pair | None) -> str:
        """Return an arm's estimate and standard error as text. A planned trial shows no estimate."""
        if arm is None:
            return "none"
        return f"{'planned' if self.planned else f'{arm[0]:.4g}'} (SE {arm[1]:.4g})"

    def settings(self) -> dict[str, Any]:
        """Return the arguments as a result stores them."""
        optional = {
            "treated": self.treated and list(self.treated),
            "treated_initial": self.treated_initial and list(self.treated_initial),
            "sd": self.sd,
            "planned": self.planned_sizes,
        }
        return {
            "current": self.current and list(self.current),
            "historical": [list(study) for study in self.studies],
            "historical_patients": self.historical_patients,
            **{name: value for name, value in optional.items() if value},
        }
