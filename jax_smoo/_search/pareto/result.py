"""What a search hands back: its front, what it did, and its doubts."""

import numpy as np

from jax_smoo._front.front import Front
from jax_smoo._problem.layout import Layout
from jax_smoo._problem.problem import Problem, checked_of
from jax_smoo._search.pareto.archive import rows
from jax_smoo._search.pareto.search import Search

# An objective has no least value if it, and a parameter, reach this many times their first sizes.
ENDLESS = 1e10


def front_of(problem: Problem, search: Search, story: list[str], is_cut_short: bool) -> Front:
    checked, archive = checked_of(problem), search.archive
    assert archive is not None
    layout = Layout.of(checked)
    points = rows(archive.spread(search.points), slice(None if archive.is_feasible else 0))
    points = rows(points, np.lexsort(points.costs.T[::-1]))
    weights = points.normal * archive.chart.span
    settling = search.settling
    is_settled = settling.is_settled
    ending = "settled" if is_settled else "had not settled"
    front = Front(
        checked.model.whole(layout.params(points.x, points.carried)),
        (points.costs * np.where(problem.maximize, -1, 1)).astype(layout.dtype),
        np.ones(len(points.x), bool),
        weights / weights.sum(axis=1, keepdims=True),
        names=problem.names,
        maximize=problem.maximize,
        scale=archive.chart.span,
        converged=None if is_cut_short else is_settled | settling.has_rested(archive, points.costs),
        violation=points.excess.max(axis=1, initial=0),
        _constraints=() if checked.constraints is None else checked.constraints.names,
        _note=(
            f"pareto took {', then '.join(story)}, and "
            f"{'was interrupted' if is_cut_short else ending} after {search.rounds_done} rounds."
        ),
        _has_weights=True,
        _problem=problem,
    )
    if search.is_sampled:
        front = front.evaluate(problem)
        return front[front.nondominated]
    return front


def doubt_of(problem: Problem, search: Search, is_cut_short: bool) -> str | None:
    archive, constraints = search.archive, checked_of(problem).constraints
    assert archive is not None
    if constraints is not None and not archive.is_feasible:
        excess, is_met = archive.points.excess[0], archive.points.is_met[0]
        worst = np.where(is_met, -1, excess / search.penalties.sizes).argmax()
        return (
            f"pareto found no feasible point{' before it was interrupted' * is_cut_short}, so the "
            f"front is empty. At the nearest point {constraints.names[worst]} fails most, by "
            f"{excess[worst]:.3g}. Check that constraints are written as g <= 0 and can all be "
            f"met within the bounds, or pass a feasible start=."
        )
    if is_cut_short:
        return (
            "pareto was interrupted, and returns its best front so far; pass it as start= to go on."
        )
    has_fled = np.abs(archive.points.x) > ENDLESS * search.region.widths(search.region.seeds)
    if has_fled.any() and (is_endless := archive.chart.ideal < -ENDLESS * search.first_spans).any():
        return (
            f"pareto found no end to the front: {problem.names[is_endless.argmax()]} improves "
            f"without limit. Give the problem bounds or constraints, and check its sign."
        )
    if search.settling.is_settled:
        return None
    return (
        f"pareto had not settled when its budget ended: its last rounds still added "
        f"{min(search.settling.gain, 1):.1%} to the hypervolume. Pass "
        f"effort={4 * search.effort:g}, or this front as start=."
    )
