"""Sets, methods and problems that a released version pickled still open, and work as they did."""

import functools
import importlib
import pickle
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
import released_objects as objects

from sgm_jax._formats._moved import MOVED
from sgm_jax._montecarlo import _format1

COMMITS = ("0b1aebe", "3a7c352")
project = jax.jit(lambda domain, point: domain.project(point))
start_value = jax.jit(lambda problem: problem.value(problem.x0))


@functools.cache
def stored(commit):
    return pickle.loads((objects.FIXTURES / f"objects_{commit}.pickle").read_bytes())


def opened(commit, name):
    """The object, and the answer that it gave when it was stored."""
    content, answer = stored(commit)[name]
    return pickle.loads(content), answer


def cases(table):
    return [(commit, name) for commit in COMMITS for name in objects.known(table, commit)]


@pytest.mark.parametrize("commit", COMMITS)
def test_each_public_class_and_function_opens_as_itself(commit):
    for (module, name), content in stored(commit)["public names"].items():
        assert pickle.loads(content) is getattr(importlib.import_module(module), name)


@pytest.mark.parametrize(("commit", "name"), cases(objects.SETS))
def test_a_set_projects_as_it_did(commit, name):
    (domain, answer), (make, point) = opened(commit, name), objects.SETS[name]
    assert repr(domain) == repr(make())
    chex.assert_trees_all_close(project(domain, point), answer, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("commit", "name"), cases(objects.PROBLEMS))
def test_a_problem_has_the_value_that_it_had(commit, name):
    problem, answer = opened(commit, name)
    np.testing.assert_allclose(start_value(problem), answer, rtol=1e-12)


@pytest.mark.parametrize(
    ("commit", "method", "problem"), [(c, *run) for c in COMMITS for run in objects.runs(c)]
)
def test_a_method_solves_a_problem_as_it_did(commit, method, problem):
    (old_method, answer), (old_problem, _) = opened(commit, method), opened(commit, problem)
    found = objects.solved(method, old_method, old_problem)
    np.testing.assert_allclose(found, answer, rtol=1e-9, atol=1e-9)

    def digests(problem, method):
        return _format1.settings(problem, method, jax.random.key(0), 9, 1e-3)

    new = objects.PROBLEMS[problem](), objects.METHODS[method]()
    assert digests(old_problem, old_method) == digests(*new)


def test_every_moved_module_is_named_by_a_stored_pickle():
    contents = b"".join((objects.FIXTURES / f"objects_{c}.pickle").read_bytes() for c in COMMITS)
    assert [name for name in MOVED if name.encode() + pickle.MEMOIZE not in contents] == []


@pytest.mark.slow
def test_a_moved_module_opens_in_a_process_that_has_imported_nothing():
    content = stored("0b1aebe")["sparse mixture"][0]
    code = "import pickle, sys; p = pickle.load(sys.stdin.buffer); print(p.value(p.x0))"
    done = subprocess.run([sys.executable, "-c", code], input=content, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(stored("0b1aebe")["sparse mixture"][1], rel=1e-5)
