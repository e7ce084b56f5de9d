"""The class of each model by its public name, which is all that a stored result keeps of it."""

from .._core.model_info import ModelInfo
from .conjugate.binomial import BinomialModel
from .conjugate.normal import NormalModel
from .custom.model import ProgramModel
from .glm.model import GeneralizedLinearModel
from .model import Model
from .survival.model import SurvivalModel

_MODELS: dict[str, type[Model]] = {
    "GLM": GeneralizedLinearModel,
    "Survival": SurvivalModel,
    "Binomial": BinomialModel,
    "Normal": NormalModel,
    "CustomModel": ProgramModel,
}


def model_class_of(info: ModelInfo) -> type[Model]:
    """Return the class of the model that a result came from, whose static methods serve even a loaded result."""
    return _MODELS[info.settings["model"]]


def no_effect(info: ModelInfo, effect: str) -> float | None:
    """Return the value of this effect that means no effect, or None where that is not clear."""
    if effect in info.no_effect:
        return info.no_effect[effect]
    return info.threshold if effect == info.effect else model_class_of(info).usual_null(info.settings, effect)
