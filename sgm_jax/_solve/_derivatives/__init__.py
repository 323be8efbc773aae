"""The derivative of a solve, by implicit differentiation of its optimality condition.

With ``P`` the projection, ``g`` the gradient and any ``t > 0``, a minimizer is a fixed point:

    x = P(y),    y = x - t g(x).

Let ``J`` be the Jacobian of ``P`` at ``y``, and ``H`` the Hessian at ``x``. If the numbers in the
problem move, so that ``P`` and ``g`` change by ``dP`` and ``dg``, then

    (I - J + t J H) dx = dP - t J dg,    d value = df + g . dP,

where the second is the envelope theorem. Neither looks at the run, so any method will do, and
memory does not grow with its steps. See Blondel et al., "Efficient and modular implicit
differentiation" (2022).

Both hold only at the minimizer itself, which a run finds to about half the digits. So `_newton`
first polishes the point, with the same matrix (`_system`). `_verdict` then tests what the theorem
assumes, `_tangents` applies the formulas or gives NaN, and `_rule` hands them to JAX.
"""
