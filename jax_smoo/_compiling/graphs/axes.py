"""Following an axis through an operation that treats each place along it alike."""

import math

from jax.extend.core import JaxprEqn

from jax_smoo._compiling.jaxprs import aval_of

ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type
    copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt imag integer_pow
    is_finite le lgamma log log1p logistic lt max min mul name ne neg not or pow real
    reduce_precision rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh
    xor
    """.split()  # noqa: SIM905
)
REDUCTIONS = frozenset(
    "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split()  # noqa: SIM905
)
# An axis that these leave at its length is one that they do not touch.
CUTS_AND_JOINS = {"concatenate", "dynamic_slice", "slice", "split"}
POOLS = {"reduce_window_max", "reduce_window_min", "reduce_window_sum"}


def result_axis(equation: JaxprEqn, operand: int, axis: int) -> int | None:
    """Returns the results' axis for this axis of the operand with this number, or None.

    If the two have one length, then reordering the operand along its axis reorders the results
    along theirs. The caller has to compare the lengths.
    """
    name = equation.primitive.name
    settings = equation.params
    if name in ELEMENTWISE or name in CUTS_AND_JOINS:
        return axis
    if name in REDUCTIONS:
        return _without(axis, settings["axes"])
    if name in POOLS:
        return axis if _is_not_pooled(equation, axis) else None
    match name:
        case "broadcast_in_dim":
            return settings["broadcast_dimensions"][axis]
        case "transpose":
            return settings["permutation"].index(axis)
        case "squeeze":
            return _without(axis, settings["dimensions"])
        case "unstack":
            return _without(axis, (settings["axis"],))
        case "stack":
            return axis + (axis >= settings["axis"])
        case "reshape":
            return _through_reshape(equation, axis)
        case "dot_general":
            return _through_product(equation, operand, axis)
        case "conv_general_dilated":
            return _through_convolution(equation, operand, axis)
        case "gather":
            return _through_gather(equation, operand, axis)
    return None


def _without(axis: int, dropped: tuple[int, ...]) -> int | None:
    """Returns the axis's number once the `dropped` ones are gone."""
    return None if axis in dropped else axis - sum(other < axis for other in dropped)


def _is_not_pooled(equation: JaxprEqn, axis: int) -> bool:
    settings = equation.params
    sizes = [settings[x][axis] for x in ("window_dimensions", "window_strides", "base_dilation")]
    return sizes == [1, 1, 1] and not any(settings["padding"][axis])


def _through_reshape(equation: JaxprEqn, axis: int) -> int | None:
    if equation.params["dimensions"] is not None:
        return None
    old = aval_of(equation.invars[0]).shape
    new = aval_of(equation.outvars[0]).shape
    for place, size in enumerate(new):
        if size == old[axis] and math.prod(new[:place]) == math.prod(old[:axis]):
            return place
    return None


def _through_product(equation: JaxprEqn, operand: int, axis: int) -> int | None:
    """The result has the batch axes, then the left operand's others, and then the right one's."""
    summed, batched = equation.params["dimension_numbers"]
    if axis in batched[operand]:
        return batched[operand].index(axis)
    place = _without(axis, (*summed[operand], *batched[operand]))
    if place is None:
        return None
    left_axes = aval_of(equation.invars[0]).ndim - len(summed[0])
    return place + (left_axes if operand else len(batched[0]))


def _through_convolution(equation: JaxprEqn, operand: int, axis: int) -> int | None:
    layout = equation.params["dimension_numbers"]
    is_batch = operand == 0 and axis == layout.lhs_spec[0]
    return layout.out_spec[0] if is_batch and equation.params["batch_group_count"] == 1 else None


def _through_gather(equation: JaxprEqn, operand: int, axis: int) -> int | None:
    """The operands are a table, and indices whose last axis holds the parts of one index."""
    layout = equation.params["dimension_numbers"]
    result_axes = range(aval_of(equation.outvars[0]).ndim)
    of_indices = [place for place in result_axes if place not in layout.offset_dims]
    if operand == 1:
        return of_indices[axis] if axis < len(of_indices) else None
    if axis in layout.operand_batching_dims:
        paired = layout.start_indices_batching_dims[layout.operand_batching_dims.index(axis)]
        return of_indices[paired]
    place = _without(axis, (*layout.collapsed_slice_dims, *layout.operand_batching_dims))
    is_indexed = axis in layout.start_index_map
    return None if place is None or is_indexed else layout.offset_dims[place]
