"""The default method, which picks among three kinds of step by how the objective behaves.

Every step goes from a point against a slope, projects, and glides 0.9 of the way there. The kinds
differ in how they choose the slope and the length.

1. *Spectral projected gradient* steps come first, since they are the cheapest and the fastest
   wherever the objective is smooth. They start with affine scaling, which suits an objective that
   curves ever more towards a bound. If that stalls, they go on without it.
2. *Proximal bundle* steps take over as soon as the values show kinks. They model the kinks, and
   certify most such problems in a few hundred steps.
3. *Subgradient level* steps are the last resort, for more kinks than a bundle can hold. They are
   cheap and slow. When they in turn have little to gain, spectral steps begin again.

Each change of kind starts from the best point so far.

    _method    `auto`, which puts the parts together
    _schedule  when to change from one kind of step to another
    _spectral  spectral steps, which `_lbfgs` speeds up, in the metric of `_affine` or `_barrier`
    _jacobi    a scale for each coordinate, where the unknowns differ widely in size
    _level     level steps
    _secant    the last move, from which spectral and level steps learn

The bundle steps are those of `sgm_jax.methods._bundle`.
"""

from sgm_jax.methods._auto._method import auto

__all__ = ["auto"]
