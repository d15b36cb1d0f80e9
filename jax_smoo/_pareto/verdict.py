"""The warning after a search, which names the cause and the way out."""

import numpy as np

from jax_smoo._diagnostics.gradients import WAY_OUT, lack_gradient, without_gradient
from jax_smoo._front.outcome import Ending
from jax_smoo._front.summary import ENDINGS
from jax_smoo._pareto.archive import Archive, Scales
from jax_smoo._pareto.search import Search
from jax_smoo._pareto.solvers.interface import Evidence, Stall
from jax_smoo._problem.problem import Problem, checked_of

# An objective has no least value if it, and a parameter, reach this many times their first sizes.
ENDLESS = 1e10
# What any search shows that has not finished.
UNFINISHED = Stall.NOT_STATIONARY, Stall.SHORT_END
CHECK_CONSTRAINTS = (
    "Check that constraints are written as g <= 0 and can all be met within the bounds, or pass a "
    "feasible start=."
)
FOR_WHOLE_NUMBERS = "For whole numbers, leave the rounding out and pass Problem(integer=)."


def warning(problem: Problem, search: Search, ending: Ending) -> str | None:
    """Returns what the user should know of the search's result, or None if all is well."""
    archive = search.archive
    assert archive is not None
    extra = _of_stronger_solver(problem, search)
    blind = _without_gradient(problem, search)
    if not archive.is_feasible:
        advice = f"The likely cause is that {blind}" if blind else CHECK_CONSTRAINTS + extra
        return f"{_nothing_feasible(problem, archive, search.context.scales, ending)} {advice}"
    if ending is Ending.INTERRUPTED:
        return (
            "pareto was interrupted, and returns its best front so far; pass it as start= to go on."
        )
    if blind:
        return f"pareto had only random moves to go by, as {blind}"
    region = search.context.region
    has_fled = np.abs(archive.points.x) > ENDLESS * region.widths(region.inits)
    is_endless = archive.normalisation.ideal < -ENDLESS * search.context.scales.first_losses
    if has_fled.any() and is_endless.any():
        return (
            f"pareto found no end to the front: {problem.names[is_endless.argmax()]} improves "
            f"without limit. Give the problem bounds or constraints, and check its sign."
        )
    if ending in (Ending.SETTLED, Ending.STOPPED):
        return None
    evidence = search.evidence
    if evidence and (ending is Ending.STALLED or evidence.stall not in UNFINISHED):
        return _stalled(problem, search, evidence, extra)
    return (
        f"pareto had not settled when its budget ended: its last rounds still added "
        f"{min(search.settling.gain, 1):.1%} to the hypervolume. Pass "
        f"effort={4 * search.effort:g}, or this front as start=.{extra}"
    )


def _of_stronger_solver(problem: Problem, search: Search) -> str:
    """Returns a sentence on why no solver for constraints took over, if one could have."""
    if search.context.projection is not None and checked_of(problem).constraints is not None:
        return " State the projection as constraints too, so that a solver for those takes over."
    if search.missing is not None:
        return f" A stronger solver was due, but {search.missing}"
    return ""


def _without_gradient(problem: Problem, search: Search) -> str | None:
    """Names the objectives without a gradient, and such constraints as were ever in the way."""
    checked = checked_of(problem)
    names = problem.names + (checked.constraints.names if checked.constraints else ())
    matters = np.append(np.ones(len(problem.names), bool), search.was_broken)
    is_unseen = lack_gradient(checked) & matters
    if not is_unseen.any():
        return None
    return f"{without_gradient(names, is_unseen)}. {WAY_OUT} {FOR_WHOLE_NUMBERS}"


def _nothing_feasible(problem: Problem, archive: Archive, scales: Scales, ending: Ending) -> str:
    constraints = checked_of(problem).constraints
    assert constraints is not None
    violations = archive.points.violations[0]
    is_met = archive.points.is_met[0]
    worst = np.where(is_met, -1, violations / scales.constraints).argmax()
    was_cut_short = ending in (Ending.STOPPED, Ending.INTERRUPTED)
    when = f" before it {ENDINGS[ending]}" if was_cut_short else ""
    return (
        f"pareto found no feasible point{when}, so the front is empty. At the nearest point, which "
        f"is front.least_infeasible, {constraints.names[worst]} fails most, by "
        f"{violations[worst]:.3g}."
    )


def _stalled(problem: Problem, search: Search, evidence: Evidence, way_out: str) -> str:
    if evidence.stall is Stall.FLAT:
        return (
            f"pareto had only random moves to go by, as the gradient of "
            f"{problem.names[int(evidence.amount)]} was zero wherever it looked. {WAY_OUT} "
            f"{FOR_WHOLE_NUMBERS}"
        )
    if evidence.stall is Stall.SOLVES_FAIL:
        return (
            f"pareto stalled, so the front may be incomplete or behind the true one: its solver "
            f"did not converge on {evidence.amount:.0%} of the subproblems. It needs smooth "
            f"functions, so give each abs or max a new variable that constraints keep above its "
            f"terms. If they are smooth, pass effort={4 * search.effort:g}."
        )
    if evidence.stall is Stall.INFEASIBLE_LANES:
        cause = f"{evidence.amount:.0%} of its lanes did not reach the constraints"
    elif evidence.stall is Stall.SHORT_END:
        cause = f"{problem.names[int(evidence.amount)]} can still be improved beyond its end"
    else:
        cause = (
            f"its points are not stationary, and one more step would improve them by "
            f"{evidence.amount:.1%} of the front's range or more"
        )
    way_out = way_out or f" Pass this front as start=, with effort={4 * search.effort:g}."
    return f"pareto stalled, so the front is incomplete or behind the true one: {cause}.{way_out}"
