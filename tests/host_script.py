"""One process of a job that uses the library: ``host_script.py SCENARIO ADDRESS ID``."""

import json
import os
import signal
import sys

import jax

import sgm_jax as sgm

scenario, address, process = sys.argv[1], sys.argv[2], int(sys.argv[3])
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    coordinator_address=address,
    coordinator_bind_address=address,
    num_processes=2,
    process_id=process,
    local_device_ids=[0],
    cluster_detection_method="deactivate",
    initialization_timeout=300,
    heartbeat_timeout_seconds=30,
    shutdown_timeout_seconds=60,
)


def attempt(name, beta=1.0, **options):
    options = {"key": jax.random.key(0), "trials": 5001, "steps": 4, "tol": 0.3} | options
    try:
        estimate = sgm.success_rate(sgm.problems.renegar(), sgm.methods.normalized(beta), **options)
        outcome = estimate.to_dict()
    except BaseException as error:
        outcome = f"{type(error).__name__}: {error}"
    print(json.dumps({name: outcome}), flush=True)


def in_process(which, action):
    return lambda estimate: action() if process == which else None


if scenario == "alive":
    attempt("shared")
    attempt("past 2**32", first_trial=2**32 - 1234)
    attempt("one trial", trials=1)
    attempt("key", key=jax.random.key(process))
    attempt("beta", beta=1 - process / 2)
    attempt("trials", trials=5001 + process * 10**9)
    attempt("callback", trials=10**12, callback=in_process(1, lambda: 1 / 0))
    attempt("last callback", callback=in_process(0, lambda: 1 / 0))
    interrupt = in_process(1, lambda: signal.raise_signal(signal.SIGINT))
    attempt("ctrl-c", trials=10**12, callback=interrupt)
    attempt("mesh", mesh=jax.make_mesh((jax.device_count(),), ("any",)))
    attempt("afterwards")
else:
    die = in_process(int(scenario), lambda: os.kill(os.getpid(), signal.SIGKILL))
    attempt("death", trials=10**12, callback=die)
