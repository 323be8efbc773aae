"""The gliding proximal bundle method.

Each oracle call gives a cut, an affine function below the objective. The largest of the cuts in
the *bundle* is a model of the objective that has its kinks. A step minimizes the model plus a
proximal term around a *center*, over the set, and glides to that candidate. If the value falls by
a share of what the model predicted, the center moves there: a *serious* step. If not, the new cut
improves the model: a *null* step. See Kiwiel (1990).

    _cuts       the bundle, and which cut makes room for a new one
    _dual       the subproblem, by Newton's method on the weights of the cuts
    _pivoting   the quadratic program of each Newton step
    _space      points as vectors, and the set's projection and its derivative on them
    _proximity  the length of the steps, overall and for each coordinate
    _proximal   one step, which `auto` also takes
    _method     `bundle`, the method that takes no others
"""

from sgm_jax.methods._bundle._method import bundle

__all__ = ["bundle"]
