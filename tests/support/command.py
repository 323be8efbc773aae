"""The command line, run in this process, and the one experiment that its tests share."""

import json
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import pytest

import sgm_jax as sgm
from sgm_jax._cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
# About half of these trials succeed, so a trial that is lost, repeated or another shows.
RENEGAR = "estimate renegar -m normalized --beta 0.1 --steps 100 --tol 3.7e-3"


def renegar(beta=0.1, **options):
    """`RENEGAR`, from the library."""
    options = {"key": jax.random.key(0), "trials": 5001, "steps": 100, "tol": 3.7e-3} | options
    return sgm.success_rate(sgm.problems.renegar(), sgm.methods.normalized(beta), **options)


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))

    @property
    def estimate(self):
        return sgm.Estimate.from_dict(self.json)


def run(capture, line):
    """``sgm-jax line``. Any exception but its exit would be a traceback, and fails the test."""
    path, x64 = list(sys.path), jax.config.jax_enable_x64
    try:
        with pytest.raises(SystemExit) as exit_:
            main(shlex.split(line))
    finally:
        sys.path[:] = path
        jax.config.update("jax_enable_x64", x64)
    return Outcome(exit_.value.code, *capture.readouterr())


def offered(text):
    """The arguments of the command that ``text`` ends by offering."""
    program, _, arguments = text.splitlines()[-1].strip().partition(" ")
    assert program == "sgm-jax", text
    return arguments
