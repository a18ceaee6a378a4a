"""Which problems the proof covers."""

from ...._input.data import Data
from ...engines import engine_class


def obstacle(data: Data, q: float, loss_name: str, engine: str) -> str | None:
    """Return why no labels can be proved here, and the remedy; or None if they can."""
    if q != 2:
        return f"needs q=2, since the penalty of q={q:g} has other kinks than a fusion. Use q=2"
    if loss_name != "squared":
        return (
            f"needs the squared loss, since the optimum under loss={loss_name!r} need not be "
            "unique. Use loss='squared'"
        )
    if data.units.n_missing:
        return (
            f"needs every entry, but {data.units.n_missing:,} of X are missing or have no weight, "
            "and the optimum need not be unique there. Fill them in with small entry_weights"
        )
    if not engine_class(engine).can_prove_labels:
        return (
            f"does not run on engine={engine!r}, since it checks all the duals in one process. "
            "Pass an X that is in memory, on another engine"
        )
    return None


def require_provable(data: Data, q: float, loss_name: str, engine: str) -> None:
    if reason := obstacle(data, q, loss_name, engine):
        raise ValueError(f"prove_labels=True {reason}, or leave prove_labels out.")
