"""The arguments of `Normal`, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core import checks
from ..._core.errors import InputError
from ..._data import Planned
from .pairs import pair, pairs

Pair = tuple[float, float]


def _estimate(value: object, name: str, sd: float | None = None) -> Pair:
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


def _patients(value: Any, studies: int) -> int | list[int] | None:
    if not isinstance(value, list | tuple | np.ndarray):
        return None if value is None else checks.integer(value, "historical_patients", 1)
    if len(value) not in (1, studies):
        raise InputError(f"historical_patients has {len(value)} numbers. Give the total, or one for each of {studies}.")
    sizes = [checks.integer(each, "Each of historical_patients", 1) for each in value]
    return sizes if len(sizes) > 1 else sizes[0]


@dataclass(frozen=True)
class Estimates:
    current: Pair
    studies: list[Pair]
    treated: Pair | None
    treated_initial: Pair | None
    historical_patients: int | list[int] | None
    sd: float | None
    planned_sizes: dict[str, int]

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
        sd = None if sd is None else checks.number(checks.positive(sd, "sd"), "sd", 1e-40, 1e40)
        own, studies = _estimate(current, "current", sd), [_estimate(each, "historical") for each in pairs(historical)]
        if treated_initial is not None:
            if treated is None:
                raise InputError("treated_initial is the prior on the treated arm's mean. Give treated too.")
            mean, spread = pair(treated_initial, "treated_initial", "(mean, SD), such as (0, 100)")
            treated_initial = checks.number(mean, "treated_initial's mean"), checks.positive(spread, "Its SD")
        arms = {"current": current, "treated": treated}
        return cls(
            own,
            studies,
            None if treated is None else _estimate(treated, "treated", sd),
            treated_initial,
            _patients(historical_patients, len(studies)),
            sd,
            {name: arm.size for name, arm in arms.items() if isinstance(arm, Planned)},
        )

    @property
    def planned(self) -> bool:
        return bool(self.planned_sizes)

    @property
    def sizes(self) -> tuple[float, ...]:
        """Each study's patients, if known. A total is shared out by precision."""
        if isinstance(self.historical_patients, list):
            return tuple(map(float, self.historical_patients))
        precisions = np.array(self.studies)[:, 1] ** -2.0
        if self.historical_patients:
            return tuple((self.historical_patients * precisions / precisions.sum()).tolist())
        return () if self.sd is None else tuple((self.sd**2 * precisions).tolist())

    @property
    def patients(self) -> float | None:
        return round(sum(self.sizes), 6) or None

    @property
    def patient_sd(self) -> float | None:
        if self.sd or not self.patients:
            return self.sd
        return float(self.patients / sum(se**-2 for _, se in self.studies)) ** 0.5

    def shown(self, arm: Pair) -> str:
        return f"{'planned' if self.planned else f'{arm[0]:.4g}'} (SE {arm[1]:.4g})"

    def settings(self) -> dict[str, Any]:
        further = {
            "treated": self.treated and list(self.treated),
            "treated_initial": self.treated_initial and list(self.treated_initial),
            "sd": self.sd,
            "planned": self.planned_sizes,
        }
        return {
            "current": list(self.current),
            "historical": [list(study) for study in self.studies],
            "historical_patients": self.historical_patients,
            **{name: value for name, value in further.items() if value},
        }
