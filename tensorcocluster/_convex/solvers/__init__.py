"""The solvers. Each says how to update U and how long its steps are; an engine updates Z.

The notation is that of Weylandt (2019), "the paper", with the modes stacked:

    A        the stacked differences: AU has the slices of U ×_j D_j for every mode j
    V, Z     the copy of AU that the penalty acts on, and the dual variable of the constraint AU = V
    ρ, τ     the step of Z, and the step of U
    project  the projection of each Z_e on the ball of radius λ w_e in the dual norm
    ⁺        the value after this iteration

No solver stores V. The paper's algorithms all update it and Z alike (section 2):

    V⁺ = the prox of (λw/ρ) ‖·‖_q at AU + Z/ρ
    Z⁺ = Z + ρ (AU − V⁺)

By Moreau's decomposition the second line is Z⁺ = project(Z + ρ AU) (section 2.3). Where an update
of U needs V⁺, the same line gives it: ρV⁺ = ρ AU − (Z⁺ − Z). An iteration here updates Z first and
U second, which is the paper's sequence started half an iteration later.

The loss is called plain if it is ½‖X − U‖², and flat at an entry where it has little or no
curvature: one that is missing, has a small weight, or is beyond Huber's δ.
"""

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
