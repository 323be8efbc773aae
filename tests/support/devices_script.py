"""Prints the counts of one experiment on four virtual CPU devices, laid out in several ways."""

import json

import jax

import sgm_jax as sgm


def counts(trials, first, mesh=None):
    problem, methods = sgm.problems.ellipse(k2=7), {b: sgm.methods.normalized(b) for b in (1, 0.5)}
    options = {"key": jax.random.key(0), "steps": 20, "tol": 1e-2, "first_trial": first}
    options |= {"trials": trials, "mesh": mesh, "curves": True}
    found = sgm.success_rate(problem, methods[1], **options)
    paired = sgm.sweep({"": problem}, methods, **options).compare("", *methods)
    return [
        *(found.survival.trials, found.survival.count, found.success.count, found.statuses),
        *(list(found.failures), found.curves.survival.tolist(), found.curves.success.tolist()),
        list(paired),
    ]


SPANS = [(1, 0), (3, 126), (50_001, 2**32 - 777)]

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    three = jax.sharding.Mesh(jax.devices()[1:], "data")
    report = {
        "all": [counts(*span) for span in SPANS],
        "three": [counts(*span, three) for span in SPANS],
    }
    square = jax.make_mesh((2, 2), ("a", "b"))
    with jax.set_mesh(square):
        report["square"] = [counts(*span, square) for span in SPANS]
        assert counts(*SPANS[-1]) == report["all"][-1]
    by_trial = jax.NamedSharding(square, jax.P(("a", "b")))
    starts = jax.device_put(jax.numpy.linspace(0.1, 0.9, 16).reshape(8, 2), by_trial)
    result = sgm.solve_batch(sgm.problems.renegar(), sgm.methods.normalized(), x0=starts, steps=5)
    print(json.dumps({"counts": report, "values": result.value.tolist()}))
