"""From the end of a solve to one whose labels are proved, or to the reason why they are not."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._core.arrays import Array, Floats, Integers, computing_on, expand, namespace, take, to_host
from ...._core.partition import equal_slices, first_members, renumber
from ...problem import Problem
from ..loop import Duals, Loop, Outcome
from ..prepared import PreparedProblem
from ..progress import ProgressBar
from ..solution import Proof
from .budget import Budget
from .check import Check, Doubt
from .run import ProvingRun


class Attempt(NamedTuple):
    outcome: Outcome
    """The best that was reached. It may have a `proof`."""
    failure: str | None = None
    """Why no proof was found, if one was sought."""


def _in_double(array: Array, less: float = 0.0) -> Array:
    xp = namespace(array)
    return xp.astype(array, xp.float64) - less


def _centred(problem: Problem) -> Problem:
    """Return the problem in double precision, less its centre. Its standard units are the same.

    The block means of a solve are rounded to the precision of X, which is too coarse for a proof.
    """
    units, centre = problem.units, problem.units.centre
    units = replace(
        units, centre=0.0, lowest=units.lowest - centre, highest=units.highest - centre,
        middle=units.middle - centre,
    )  # fmt: skip
    return replace(problem, values=_in_double(problem.values, centre), units=units)


def _twins(problem: Problem, radii: Floats, mode: int) -> Integers:
    """Return for each slice the first that it must equal, where no edge is there to show that.

    Swapping two equal slices that have no edges leaves F as it is, and so its only optimum too.
    """
    graph, weights = problem.graphs[mode], problem.entry_weights
    twins = np.arange(graph.n)
    alone = np.flatnonzero(graph.degrees(radii[problem.edge_slices[mode]]) == 0)
    if graph.clustered and len(alone) > 1:
        kinds = equal_slices(take(problem.values, alone, mode), mode)
        if weights is not None and weights.shape[mode] > 1:
            kinds = renumber(kinds * graph.n + equal_slices(take(weights, alone, mode), mode))
        twins[alone] = alone[first_members(kinds)[kinds]]
    return twins


def _proof(centre: float, blocks: Array, duals: Duals) -> Proof:
    on_host = tuple(Z if Z is None else to_host(Z).astype(np.float64, copy=False) for Z in duals)
    return Proof(centre, to_host(blocks).astype(np.float64, copy=False), on_host)


def _without_penalty(problem: Problem, plain: Outcome) -> Outcome:
    """Return the proved outcome for λ = 0. Its optimum is X, so equal slices are its clusters."""
    blocks, labels = plain.blocks, list(plain.labels)
    for mode, graph in enumerate(problem.graphs):
        if graph.clustered:
            labels[mode] = equal_slices(blocks, mode)
            blocks = take(blocks, first_members(labels[mode]), mode)
    proof = _proof(0.0, blocks, plain.duals or ())
    return plain._replace(labels=tuple(labels), blocks=blocks, proof=proof)


def _as_returned(run: ProvingRun, outcome: Outcome, problem: Problem) -> Outcome:
    """Return a run's outcome in the precision of X, with F and the gap at those numbers."""
    assert run.duals is not None
    engine, centre, dtype = run.solver.engine, problem.units.centre, problem.values.dtype
    xp = namespace(outcome.blocks)
    blocks = xp.astype(outcome.blocks + centre, dtype)
    box = engine.evaluate(outcome.labels, _in_double(blocks, centre))
    gap = run.certifier.gap_of(box)
    objective = problem.units.restore_objective(box.objective)
    last = outcome.history[-1]._replace(objective=objective, gap=gap)
    return outcome._replace(
        blocks=blocks,
        history=[*outcome.history[:-1], last],
        standard_loss=box.loss,
        duals=[Z if Z is None else xp.astype(Z, dtype, copy=False) for Z in run.duals],
        proof=None if run.doubt else _proof(centre, outcome.blocks, run.duals),
    )


def _failure(doubt: Doubt, outcome: Outcome, prepared: PreparedProblem, is_rounding: bool) -> str:
    mode, names = prepared.axes[doubt.mode], prepared.data.names
    first, second = names.texts(mode, doubt.slices)
    question = "are in a cluster that may split" if doubt.are_joined else "may be in one cluster"
    if outcome.is_interrupted:
        cause = "The callback has stopped the solve."
    elif is_rounding:
        cause = (
            "Double precision cannot tell, as happens at the very λ of a fusion, or where X has "
            "ties or far entries. Try a slightly different lam."
        )
    else:
        cause = (
            f"max_iter={prepared.options.max_iter} has run out, as happens close to a fusion. "
            "Raise it, or try a slightly different lam."
        )
    return f"in mode {mode}, the slices {first} and {second} {question}. {cause}"


def _check_alone(prepared: PreparedProblem, plain: Outcome, check: Check) -> Attempt:
    assert plain.duals is not None
    centre = prepared.problem.units.centre
    blocks = _in_double(plain.blocks, centre)
    if doubt := check.doubt(plain.labels, blocks, plain.duals):
        return Attempt(plain, _failure(doubt, plain, prepared, is_rounding=False))
    return Attempt(plain._replace(proof=_proof(centre, blocks, plain.duals)))


def _go_on(
    prepared: PreparedProblem, radii: Floats, plain: Outcome, budget: Budget, check: Check
) -> Attempt:
    problem, first = prepared.problem, plain.history[-1].iteration
    max_iter = int(min(prepared.options.max_iter, first + budget.iterations))
    options = replace(prepared.options, max_iter=max_iter)
    # Only the default solver is tuned to go so far. A `tol` of 0 starts it in double precision.
    default = replace(options, solver="auto", accelerate=True, rho=None, tol=0.0)
    start = expand(_in_double(plain.blocks, problem.units.centre), plain.labels)
    with Loop(check.problem, default, start, plain.duals) as loop, ProgressBar(options) as bar:
        del start
        loop.engine.set_radii(radii)
        solver, history = loop.take_solver(), list(plain.history)
        run = ProvingRun(problem, options, solver, history, plain.labels, check)
        outcome = loop.iterate(run, bar)
        run.check()
        outcome = _as_returned(run, outcome, problem)
    budget.iterations -= outcome.history[-1].iteration - first
    if run.doubt is None:
        return Attempt(outcome)
    failure = _failure(run.doubt, outcome, prepared, run.is_limited_by_rounding)
    return Attempt(min(outcome, plain, key=lambda each: each.history[-1].gap), failure)


def prove(prepared: PreparedProblem, radii: Floats, plain: Outcome, budget: Budget) -> Attempt:
    """Go on from a solve's outcome, which has its duals, and charge the iterations to the budget.

    A proof that was not asked for changes the solve's numbers only if it corrects the labels.
    """
    if budget.is_spent:
        return Attempt(plain)
    problem = prepared.problem
    with computing_on(problem.values):
        if not radii.any():
            return Attempt(_without_penalty(problem, plain))
        twins = tuple(_twins(problem, radii, mode) for mode in range(len(problem.shape)))
        check = Check(_centred(problem), radii, twins)
        if plain.is_interrupted or plain.history[-1].iteration >= prepared.options.max_iter:
            return _check_alone(prepared, plain, check)
        outcome, failure = _go_on(prepared, radii, plain, budget, check)
    corrects = outcome.proof and not all(map(np.array_equal, outcome.labels, plain.labels))
    if budget.is_asked_for or corrects:
        return Attempt(outcome, failure)
    return Attempt(plain._replace(proof=outcome.proof), failure)
