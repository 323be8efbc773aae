"""Draw the README's picture: python docs/images/gliding.py"""

from pathlib import Path

import jax
from matplotlib.figure import Figure

import sgm_jax as sgm
from sgm_jax import plot

jax.config.update("jax_enable_x64", True)

problem = sgm.problems.ellipse(k1=2, k2=10, r=100)
keys = jax.random.split(jax.random.key(0), 8)
starts = jax.vmap(lambda key: problem.domain.sample(key, problem.x0))(keys)

figure = Figure(figsize=(8, 2.2), layout="constrained")
panels = [("Projection", 1.0, "#D55E00"), ("Gliding", 0.5, "#0072B2")]
for ax, (name, beta, color) in zip(figure.subplots(1, 2), panels, strict=True):
    method = sgm.methods.lipschitz_free(a=0, beta=beta)
    result = sgm.solve_batch(problem, method, x0=starts, steps=100, history=True)
    plot.trajectories(problem, result, ax=ax, color=color)
    ax.set_title(f"{name}: {(~result.alive).sum()} of {len(starts)} die on the boundary")
    ax.set_axis_off()
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
