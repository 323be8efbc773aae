"""One process of a job that uses the library: ``host_script.py ADDRESS ID``.

It prints a line of JSON for each thing that it tries. In the last, process 1 dies.
"""

import json
import os
import signal
import sys

import jax

import sgm_jax as sgm


def attempt(name, beta=0.1, **options):
    options = {"key": jax.random.key(0), "trials": 5001, "steps": 100, "tol": 3.7e-3} | options
    try:
        estimate = sgm.success_rate(sgm.problems.renegar(), sgm.methods.normalized(beta), **options)
        outcome = estimate.to_dict()
    except BaseException as error:
        outcome = f"{type(error).__name__}: {error}"
    print(json.dumps({name: outcome}), flush=True)


def study(mesh=None):
    """A sweep with failures, whose curves are too long for one message."""
    methods = {beta: sgm.methods.normalized(beta) for beta in (0.1, 0.09, 1.0)}
    options = {"key": jax.random.key(0), "trials": 1501, "steps": 700, "tol": 3.7e-3, "mesh": mesh}
    return sgm.sweep({"r": sgm.problems.renegar()}, methods, curves=True, **options).to_dict()


def main(address, process):
    def only_in(which, action):
        return lambda estimate: action() if process == which else None

    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        process_id=process,
        local_device_ids=[0],
        cluster_detection_method="deactivate",
        initialization_timeout=300,
        heartbeat_timeout_seconds=300,
        shutdown_timeout_seconds=300,
    )
    attempt("shared")
    attempt("past 2**32", first_trial=2**32 - 1234)
    attempt("one trial", trials=1)
    attempt("key", key=jax.random.key(process))
    attempt("method", beta=1 - process / 2)
    attempt("trials", trials=5001 + process * 10**9)
    # A round ends at 2**32, which makes the first one short.
    endless = {"first_trial": 2**32 - 1000, "trials": 10**12}
    attempt("callback", **endless, callback=only_in(1, lambda: 1 / 0))
    attempt("last callback", callback=only_in(0, lambda: 1 / 0))
    attempt("ctrl-c", **endless, callback=only_in(1, lambda: signal.raise_signal(signal.SIGINT)))
    attempt("mesh", mesh=jax.make_mesh((jax.device_count(),), ("any",)))
    for mesh in (None, jax.make_mesh((jax.device_count(),), ("any",))):
        print(json.dumps({"study": study(mesh)}), flush=True)
    attempt("afterwards")
    attempt("death", **endless, callback=only_in(1, lambda: os.kill(os.getpid(), signal.SIGKILL)))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
