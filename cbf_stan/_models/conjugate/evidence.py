"""The Bayes factors of a conjugate model, for the observed outcome and for every replicated one."""

from collections.abc import Sequence

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._core.priors import Hypothesis
from ..._evidence.records import Pool
from ..._work.run import Run
from .algebra import PowerPriorAlgebra
from .support import Support


class ExactEvidence:
    """An `Evidence` that is computed by quadrature. The null is the last of the support's priors."""

    replicates = None
    most_pools = 1
    shared_errors = np.zeros((0, 0))
    diagnostics = Diagnostics()

    def __init__(self, model: PowerPriorAlgebra, support: Support) -> None:
        self.model, self.support = model, support
        self.curve = model.curve(support.nodes)
        self.observed = support.log_bayes_factors(model, np.array([model.outcome]))[0]
        self.se = np.zeros_like(self.observed)

    def replicate(self, run: Run) -> Pool:
        """Return the replicated less the observed log Bayes factors of every outcome, with its probabilities."""
        outcomes, weights, log_bayes_factors = self.support.replicates(self.model)
        excess = log_bayes_factors - self.observed
        excess[outcomes == self.model.outcome] = 0
        excess = np.ascontiguousarray(excess.T)
        self.model.restore_peaks(excess)
        return Pool(excess, np.maximum(weights, 0))

    def check(self, prior: Hypothesis, run: Run) -> Diagnostics:
        """Return no diagnostics, since nothing was sampled."""
        return Diagnostics()


class FlatEvidence(ExactEvidence):
    """The evidence of a single-arm trial. No outcome bears on δ, so every log Bayes factor is exactly 0."""

    def __init__(self, model: PowerPriorAlgebra, priors: Sequence[Hypothesis]) -> None:
        super().__init__(model, Support.on_nodes(model, priors))
        self.observed = np.zeros_like(self.observed)

    def replicate(self, run: Run) -> Pool:
        excess = np.zeros((len(self.observed), 1))
        return Pool(excess, np.ones_like(excess))
