"""What the analyses in this folder know about JAX's primitives, by name.

A primitive in no table gets the cautious answer from every analysis: it may be nonlinear, it may
jump, it may mix rows, and it is run as it was written. A test fails if the installed JAX has a
primitive that has not been classified. Some names exist only in the newer versions of JAX.
"""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


CUSTOM_DERIVATIVES = _names("custom_jvp_call custom_vjp_call")

CALLS = CUSTOM_DERIVATIVES | _names("closed_call eval_jaxpr jit remat2")
"""These run one inner jaxpr once, on their operands."""

LOOPS = _names("scan while")

ELEMENTWISE = _names(
    """abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi
    bitcast_convert_type cbrt ceil clamp complex conj convert_element_type copy cos cosh cospi
    digamma div eq erf erf_inv erfc exp exp2 exp2m1 expm1 floor fma fmuladd ge gt imag integer_pow
    is_finite le lgamma log log1p log2 log2p1 logistic lt max min mul mulhi ne neg nextafter not
    one_minus_square or polynomial pow real rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sinpi sqrt square stop_gradient sub tan
    tanh tanpi xor"""
)
"""Each entry of the result depends on the same entry of each operand, and on nothing else."""

SCATTERS = _names("scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub")

LINEAR = _names(
    """add add_any broadcast_in_dim complex concatenate conj copy cumsum device_put dynamic_slice
    dynamic_update_slice fft gather imag name neg optimization_barrier pad real reduce_sum
    reduce_window_sum reshape rev scatter scatter-add scatter-sub select_n slice split squeeze stack
    sub tile transpose unstack"""
)
"""These are linear in all their floating-point operands together, for fixed indices."""

BILINEAR = _names("conv_general_dilated dot_general mul")

ANALYTIC = _names(
    """acos acosh asin asinh atan atanh cos cosh cumprod div exp exp2 expm1 integer_pow log log1p
    logistic one_minus_square pow reduce_prod rsqrt sin sinh sqrt square tan tanh"""
)
"""These are not linear, but take complex operands and are holomorphic in them."""

CONTINUOUS = (LINEAR | BILINEAR) | _names(
    """abs asinh atan atanpi cbrt clamp convert_element_type cos cosh cospi erf erfc exp exp2 exp2m1
    expm1 fma fmuladd logistic max min one_minus_square polynomial reduce_max reduce_min reduce_prod
    sin sinh sinpi sqrt square stop_gradient tanh"""
)
"""These are continuous wherever they are real. Any other may be part of a step, as in x/|x|."""

INCREASING = LINEAR - _names("complex conj fft imag neg scatter-sub sub") | _names(
    """and asinh atan cbrt ceil clamp erf exp exp2 expm1 floor logistic max min or reduce_and
    reduce_max reduce_min reduce_or round sign sinh stop_gradient tanh"""
)
"""No entry of the result falls if an entry of an operand rises, for fixed indices."""

DECREASING = _names("erfc neg not rsqrt")

ROUNDINGS = _names("ceil floor rem round sign")
"""These give floating-point results that have steps."""

NOT_THRESHOLDS = _names("eq is_finite lu ne")
"""These give discrete results, which do not mark the edge of a step in a user's function."""

PIECEWISE_SMOOTH_FUNCTIONS = _names("sinc squareplus")
"""Compiled functions of JAX, not primitives. They are smooth, but choose among several formulas."""

NEVER_DUPLICATED = SCATTERS | _names(
    "custom_vmap_call div exp fft gather log log1p pow reduce_sum rsqrt sqrt tanh"
)
"""XLA finds these too expensive to compute again in each loop that uses the result."""

REDUCTIONS = _names(
    """reduce_and reduce_max reduce_min reduce_or reduce_precision reduce_prod reduce_sum
    reduce_window reduce_window_max reduce_window_min reduce_window_sum reduce_xor"""
)
"""XLA may call a library for these if the operand is large."""

WITHOUT_LIBRARY = (ELEMENTWISE | LOOPS) | _names(
    """broadcast_in_dim closed_call concatenate cond custom_jvp_call dynamic_slice
    dynamic_update_slice eval_jaxpr gather iota jit pad reshape rev slice split squeeze stack
    transpose unstack"""
)
"""XLA generates the CPU code for these itself, and never calls a library."""
