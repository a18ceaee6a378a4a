"""Solvers: each is an update of U and a rule for its steps. The update of Z is the engine's."""

from .admm import ADMM
from .base import Solver
from .cobra import Cobra
from .davis_yin import DavisYin
from .generalized_admm import GeneralizedADMM
from .primal_dual import PrimalDual

SOLVERS: dict[str, type[Solver]] = {
    "auto": PrimalDual,
    "admm": ADMM,
    "generalized_admm": GeneralizedADMM,
    "davis_yin": DavisYin,
    "cobra": Cobra,
}
