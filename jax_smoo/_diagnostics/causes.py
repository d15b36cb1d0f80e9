"""The check's verdict, and one message on the likeliest cause and what to change."""

import jax
import numpy as np

from jax_smoo._algorithm.assembly import optimizer_warning
from jax_smoo._base.types import Data
from jax_smoo._diagnostics.convergence import Check, Findings, FinishedSweep
from jax_smoo._diagnostics.gradients import lack_gradient
from jax_smoo._front.front import Front
from jax_smoo._problem.layout import Layout
from jax_smoo._problem.names import signs_of

# Ratios from which the objectives' ranges, or the curvatures along the variables, are to blame.
FAR_APART, ILL_CONDITIONED = 30, 500
# A column this many times the size of 1, or of the others, has not been standardised.
RAW = 20
# The gap from which pilot runs count as unconverged; a scale need only be roughly right.
PILOT_LIMIT = 0.1
# Lanes have collapsed if they lie within this share of the range that could be reached.
COLLAPSED = 0.1
# A model may overfit if it has more parameters than this, and fewer rows for each than this.
FEW_PARAMETERS, ROWS_PER_PARAMETER = 100, 10
# Beyond so many parameters, the search of `pareto` is slower than a longer sweep.
MANY_PARAMETERS = 100_000
# A message gives a point's values on so many objectives.
MOST_SHOWN = 6


def converged_lanes(sweep: FinishedSweep) -> tuple[np.ndarray | None, str | None]:
    """Returns which lanes have converged, or None if that cannot be told; and what to warn of."""
    front = sweep.front
    # A proximal map stands for a term whose value is not known.
    if sweep.solver.method.proximal is not None or not sweep.iterations:
        return None, None
    converged = front.ok.copy()
    if not converged.any():
        return converged, None

    with np.errstate(all="ignore"):
        check = Check(sweep)
        findings = check.findings()
    if not (check.descents.budget.is_affordable or findings.is_off.any()):
        return None, None
    converged[front.ok] = ~findings.is_off

    # An objective without a gradient was named before the run, and no other cause is to blame.
    is_blind = (front.frequencies[:, lack_gradient(sweep.problem)] > 0).any(axis=1)
    if is_blind.any() and (converged | is_blind)[front.ok].all():
        return converged & ~is_blind, None
    return converged & ~is_blind, _warning(findings, sweep, _or_pareto(check))


def _or_pareto(check: Check) -> str:
    """Returns the advice to call `pareto`, where that helps.

    It trains all parameters, and to the very minimum on the given rows.
    """
    problem = check.sweep.problem
    size = Layout.of(problem).size
    rows = max(problem.rows)
    may_overfit = rows and size > max(FEW_PARAMETERS, rows / ROWS_PER_PARAMETER)
    is_large = size > MANY_PARAMETERS or not check.descents.budget.is_affordable
    has_frozen = check.descents.layout.size < size or problem.base is not None
    if may_overfit or is_large or has_frozen:
        return ""
    return " smoo.pareto(problem, key=key) chooses all this by itself."


def _warning(found: Findings, sweep: FinishedSweep, or_pareto: str) -> str | None:
    front = sweep.front
    pilots = ""
    if found.pilots_gap > PILOT_LIMIT:
        pilots = (
            " The pilot runs of scale='auto', which are as long as the run, had not converged "
            "either, so the scale may be off."
        )
    degree = sweep.solver.method.direction.degree_of_set()

    if found.is_off.any():
        if degree is not None:
            return _of_a_set(found, front, degree) + pilots
        cause = _cause(found, sweep)
        return f"{_how_far(found, front)} Likeliest cause: {cause}{pilots}{or_pareto}"

    if found.hole is not None:
        imbalance = found.hole.span if front.scale is None else found.hole.span / front.scale
        scales = _scales(imbalance, front)
        if scales and degree is not None:
            # The set has its middle at other weights than the few that were checked.
            return None
        cause = scales or (
            "the front is concave or straight, and weighted sums reach only its ends. Use "
            "smoo.adaptive_smoo(), or sweep limits= in place of weights."
        )
        return (
            f"the lanes have collapsed to the ends of the front: each suits its own weights, but "
            f"none comes near the balanced point ({_point(found.hole.middle, front)}). Likeliest "
            f"cause: {cause}{pilots}{or_pareto}"
        )

    if not pilots:
        return None
    ratio = found.imbalance.max() / found.imbalance.min()
    if ratio > FAR_APART:
        return (
            f"the pilot runs of scale='auto' had not converged: they left the objectives' ranges "
            f"{ratio:.2g} times apart, so the lanes are unevenly spread. Run longer, or pass "
            f"scale={_numbers(found.span)}."
        )
    return None


def _how_far(found: Findings, front: Front) -> str:
    worst_lane = np.flatnonzero(front.ok)[found.gaps.argmax()]
    return (
        f"at least {found.is_off.sum()} of {len(front)} lanes have not converged (see "
        f"front.converged). Lane {worst_lane} {_worst_gap(found, front)}"
    )


def _worst_gap(found: Findings, front: Front) -> str:
    worst = found.gaps.argmax()
    gap = found.gaps[worst]
    amount = f"{gap:.1%} of" if gap < 1 else f"{gap:,.1f} times"
    return (
        f"is off by {amount} the front's extent or more: it has "
        f"({_point(found.lanes.losses[worst], front)}), and "
        f"({_point(found.targets[worst], front)}) can be reached."
    )


def _of_a_set(found: Findings, front: Front, degree: int) -> str:
    """Returns the warning for a Pareto set. Nothing tells too low a degree from too few steps."""
    cause = _scales(found.imbalance, front) or (
        f"too short a run, too large a step, or too low a degree ({degree}). Run longer, with a "
        f"step size that decays; or pass degree={degree + 2}; or finish the lanes that you need "
        f"with sweep(problem, solver, start=learned.front(weights))."
    )
    worst_weights = front.frequencies[front.ok][found.gaps.argmax()]
    return (
        f"the set has not converged. At the weights {_numbers(worst_weights)} it "
        f"{_worst_gap(found, front)} Likeliest cause: {cause}"
    )


def _cause(found: Findings, sweep: FinishedSweep) -> str:
    """Returns the likeliest reason that lanes are off, with the way out."""
    problem, solver, front = sweep.problem, sweep.solver, sweep.front
    reason = optimizer_warning(solver, problem, sweep.frequencies)
    if reason:
        return f"an optimiser that does not keep the weights: {reason}"
    if found.is_local:
        return (
            "they sit in local minima, or on a plateau, that other lanes avoided. Start them "
            "elsewhere: pass init as a function of a key, and keep front[front.nondominated]."
        )
    smaller = (
        "Pass a smaller step size, or one that decays to zero, such as optax.cosine_decay_schedule."
    )
    if np.median(found.gaps_to_start[found.is_off]) > 1:
        return f"too large a step: the lanes ended far worse than they began. {smaller}"
    scales = _scales(found.imbalance, front) if front.scale is None else None
    # Multipliers make up for any scales.
    if scales and sweep.limits is None:
        return scales
    if found.is_descending is None:
        return "too short a run, or too large a step. Run longer, with a step size that decays."
    if not found.is_descending:
        if _is_collapsed(found):
            return f"the lanes have collapsed to one end of the front, and stay there. {smaller}"
        return f"the noise of too large a step: the lanes no longer descend. {smaller}"
    # A network's curvature is uneven on any data, so that alone does not blame the features.
    is_raw = _has_raw_features(problem.data)
    is_plain_sgd = solver.optimizer.transformation is None
    if found.condition_number > ILL_CONDITIONED and (is_raw or is_plain_sgd):
        way_out = "Standardise the features." if is_raw else "Use optax.adam."
        return (
            f"they were still descending, and slowly, as the curvature along some parameters is "
            f"over {found.condition_number:.0g} times that along others. {way_out}"
        )
    return "they were still descending. Run longer, or take larger steps."


def _has_raw_features(data: Data) -> bool:
    tables = (x for x in jax.tree.leaves(data) if x.ndim == 2 and x.dtype.kind == "f")
    for table in tables:
        first_rows = np.asarray(table)[:1000].astype(float)
        sizes = np.sqrt(np.mean(first_rows**2, axis=0))
        if sizes.max(initial=0) > RAW * min(1, np.median(sizes)) > 0:
            return True
    return False


def _is_collapsed(found: Findings) -> bool:
    """Returns whether the lanes lie close together, at an end of what could be reached."""
    losses = found.lanes.losses
    near = COLLAPSED * np.ptp(found.targets, axis=0)
    are_together = np.ptp(losses, axis=0) < near
    is_at_end = losses.max(axis=0) - found.targets.min(axis=0) < near
    return bool(are_together.all() and is_at_end.any())


def _scales(imbalance: np.ndarray, front: Front) -> str | None:
    """Returns the cause and the way out, if these `(q,)` ranges are far apart."""
    large, small = imbalance.argmax(), imbalance.argmin()
    ratio = imbalance[large] / imbalance[small]
    if ratio < FAR_APART:
        return None
    way = "'auto'" if front.scale is None else _numbers(imbalance * front.scale / imbalance.max())
    return (
        f"scales far apart: {front.names[large]} ranges about {ratio:.1g} times as widely as "
        f"{front.names[small]}, and drowns it. Pass scale={way}."
    )


def _numbers(numbers: np.ndarray) -> str:
    return f"[{', '.join(f'{x:.3g}' for x in numbers)}]"


def _point(losses: np.ndarray, front: Front) -> str:
    values = losses * signs_of(front.maximize)
    shown = [f"{name} {value:.5g}" for name, value in zip(front.names, values, strict=True)]
    if len(shown) > MOST_SHOWN:
        shown = [*shown[:MOST_SHOWN], "..."]
    return ", ".join(shown)
