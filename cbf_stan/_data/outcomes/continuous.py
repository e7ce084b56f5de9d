"""Continuous outcomes, which may be any finite number."""

from .outcome import Outcome, OutcomeData, OutcomeValues


class Continuous(Outcome):
    """One measurement of each patient."""

    published_arm = "normal"

    def read(self, data: OutcomeData) -> OutcomeValues:
        return OutcomeValues(data.stack.numbers(data.left.response))


CONTINUOUS = Continuous()
