"""Columns that `recode` made from the treatment column, computed again for each arm."""

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..arms import MOST_ARMS, Arms
from ..cells import find_column, fold, labels
from ..formula.expression import Expression
from ..steps.values import RawRows
from ..studies import Studies


class Recodings:
    """The expressions of `recode`, with their inputs in the stacked rows that are analysed."""

    def __init__(self, studies: Studies, kept: np.ndarray, arms: Arms, arm: np.ndarray) -> None:
        """Gather the recodings, and find the columns that the arms were made from.

        `kept` marks which of the studies' stacked rows are analysed. `arm` has each analysed row's place among the
        arms' labels, or -1.
        """
        self.studies, self.kept, self.arms, self.arm = studies, kept, arms, arm
        self.rules = {fold(name): rule for name, rule in studies.recodings.items()}
        self.sources: set[str] = set()
        """The folded names of the columns that told the arms apart before the recoding."""
        for name in arms.columns:
            rule = self.rules.get(fold(name))
            self.sources.update(map(fold, rule.columns if isinstance(rule, Expression) else [name]))

    def expression(self, name: str) -> Expression | None:
        """Return the expression that made this column, if it reads the arm."""
        rule = self.rules.get(fold(name))
        return rule if isinstance(rule, Expression) and self.sources & set(map(fold, rule.columns)) else None

    def by_arm(self, expression: Expression) -> np.ndarray | None:
        """Return the expression's values (arms, rows) with every row in each arm, or None if they are not settled.

        They are not where several old values became one arm, as with two doses, and give different results.
        """
        inputs = pd.DataFrame({name: self._input(name) for name in expression.columns})
        sources = [name for name in expression.columns if fold(name) in self.sources]
        # A planned patient's old values were drawn apart from the arm that was allocated.
        is_real = np.arange(len(inputs)) >= len(self.studies.current) * self.studies.planned
        values = []
        for place, arm_label in enumerate(self.arms.labels):
            codes = inputs.loc[is_real & (self.arm == place), sources].dropna().drop_duplicates().to_dict("records")
            if not codes and self._keeps_label(arm_label):
                codes = [dict.fromkeys(sources, arm_label)]
            if not 0 < len(codes) <= MOST_ARMS:
                return None
            try:
                frames = (inputs.assign(**{name: code[name] for name in sources}) for code in codes)
                results = np.array([RawRows(frame, 0).numbers(expression) for frame in frames])
            except InputError:
                return None
            if not np.isfinite(results).all() or np.ptp(results, axis=0).any():
                return None
            values.append(results[0])
        return np.array(values)

    def _keeps_label(self, arm_label: str) -> bool:
        """Return whether an arm that no recoded row is in, as in a planned trial, had this label before."""
        rule = self.rules.get(fold(self.arms.name), {})
        return len(self.arms.columns) == 1 and isinstance(rule, dict) and arm_label not in rule

    def _input(self, name: str) -> pd.Series:
        """Return a column as the recoding saw it. It is missing where it is not known."""
        parts = []
        for (title, frame), before in zip(self.studies.titled.items(), self.studies.before_recode, strict=True):
            # Planned rows are drawn after the steps, so they keep no value that a recoding replaced.
            seen = frame if before is None and fold(name) not in self.rules else before
            column = None if seen is None else find_column(seen, name, title)
            parts.append(pd.Series([None] * len(frame)) if seen is None or column is None else labels(seen[column]))
        return pd.concat(parts, ignore_index=True)[self.kept].reset_index(drop=True)
