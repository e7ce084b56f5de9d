"""The names under which records and their fields are stored. They never change, whatever the code calls things.

A field that is missing here is not stored, and one that a file lacks takes its default.
"""

import dataclasses
import typing

from .._core.balance import BalanceSummary, CovariateBalance, ScoreHistogram, StudyWeights
from .._core.diagnostics import Diagnostics
from .._core.model_info import ModelInfo
from .._core.priors import Prior
from .._core.rule import Rule
from .._evidence.records import Curve
from .._evidence.selection import Selection
from .._math.criterion import Criterion
from .._math.distribution import Tabulated
from .._math.marginals import EstimatedCDF
from .._math.quadrature import Nodes
from .._models.conjugate.boundary import Boundary
from .._models.fitting import ArmShares, CategoryShares
from .._models.model import ArmCurves, SurvivalCurves
from .._models.prior_summary import StudyEstimate
from .._models.trials import Reversal
from .balance import BalanceRecord
from .calibration import CalibrationRecord
from .comparison import ComparisonRecord
from .description import PriorDescriptionRecord
from .design import Assessment, DesignRecord, SizeSearch
from .posterior import PosteriorRecord
from .simulation import Scenario, SimulationRecord
from .tipping import TippingPointRecord

_RESULT = "about=info provenance findings=diagnostics"

# Each field is "stored=attribute", or one word while the two agree.
_TABLE: dict[str, tuple[type, str]] = {
    "Calibration": (CalibrationRecord, f"{_RESULT} priors criterion se selection curve"),
    "Posterior": (
        PosteriorRecord,
        f"{_RESULT} prior log_marginal_likelihood patients_borrowed summary draws stats exact curve mixture "
        "contrasts contrast_draws cdfs survival categories",
    ),
    "Comparison": (ComparisonRecord, f"{_RESULT} posteriors"),
    "Simulation": (SimulationRecord, f"{_RESULT} rule labels scenarios rows boundaries"),
    "TippingPoint": (
        TippingPointRecord,
        f"{_RESULT} effect deltas=points rule table=columns over prior ratio stated by_level",
    ),
    "PriorDescription": (
        PriorDescriptionRecord,
        f"{_RESULT} prior words distributions effective_sample_size errors notes estimates",
    ),
    "Design": (DesignRecord, f"{_RESULT} rule labels truth draws notes assessments searches baseline"),
    "Balance": (BalanceRecord, f"{_RESULT} weights"),
    "About": (
        ModelInfo,
        "title settings hashes description effect threshold ratios notes warnings planned effect_is_clear "
        "effect_caveat arms no_effect why_no_contrasts recoded conflict unit events_per_patient "
        "studies study_sizes study_events each heterogeneity rows_kept uncontrolled horizon initial_arguments "
        "aliases has_history balance published compared categories",
    ),
    "ArmCurves": (ArmCurves, "label mean low high current historical patients events entered"),
    "ArmShares": (ArmShares, "label mean low high current historical patients"),
    "Assessment": (Assessment, "arms row drifts curves trade_off successes reversal"),
    "BalanceSummary": (BalanceSummary, "covariates effective_size method studies notes warnings"),
    "Boundary": (Boundary, "origin se panels values sign treated_se"),
    "CategoryShares": (CategoryShares, "outcome categories arms controlled left_out weighted"),
    "CovariateBalance": (CovariateBalance, "name current historical weighted smd smd_weighted"),
    "Criterion": (Criterion, "observed excess weights error flat floored shared_errors least"),
    "Curve": (Curve, "nodes log_evidence"),
    "EstimatedCDF": (EstimatedCDF, "values scores se"),
    "Findings": (Diagnostics, "diagnostics=values warnings"),
    "Nodes": (Nodes, "log_delta log_complement log_width"),
    "Reversal": (Reversal, "chance example two_arms"),
    "Rule": (Rule, "effect side threshold level"),
    "Scenario": (Scenario, "drift values probabilities weights"),
    "ScoreHistogram": (ScoreHistogram, "edges current historical weighted"),
    "Selection": (Selection, "hpdi index survival hpdi_low hpdi_high score resampled by_mass"),
    "SizeSearch": (SizeSearch, "size se stays_from tried"),
    "StudyEstimate": (StudyEstimate, "label estimate low high size current"),
    "StudyWeights": (StudyWeights, "title patients kept total effective_size largest scores"),
    "SurvivalCurves": (SurvivalCurves, "times steps arms horizon controlled left_out weighted"),
    "Tabulated": (Tabulated, "values scores mean sd"),
    # A prior's name and arguments are public, so they cannot change either.
    **{
        cls.__name__: (cls, " ".join(field.name for field in dataclasses.fields(cls))) for cls in typing.get_args(Prior)
    },
}

CLASSES = {name: cls for name, (cls, _) in _TABLE.items()}
"""The class that each stored name stands for."""
NAMES = {cls: name for name, cls in CLASSES.items()}
"""The name under which each class is stored."""
FIELDS = {
    cls: {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in entries.split()}
    for cls, entries in _TABLE.values()
}
"""For each class, the attribute that each stored name stands for."""
