"""These fail when the internals that the package relies on move."""

import subprocess
import sys
from pathlib import Path

import diffrax as dfx
import jax
import jax.numpy as jnp

import diffrax_nsfd as nsfd
from diffrax_nsfd._private import AdjointTerm, Caller, WrapTerm, find_caller

TERM = dfx.ODETerm(lambda t, y, args: -y)


def spy(**options):
    """What a solver sees while a gradient is traced."""
    seen = []

    class Spy(dfx.Euler):
        def init(self, terms, *rest):
            seen.append(("init", terms, find_caller()))

        def step(self, terms, *rest):
            seen.append(("step", terms, find_caller()))
            y1, _, *others = super().step(terms, *rest)
            return y1, y1, *others

    loss = lambda y: dfx.diffeqsolve(TERM, Spy(), 0, 1, 0.5, y, **options).ys[0]
    jax.eval_shape(jax.grad(loss), 1.0)
    return seen


def test_the_callers_arguments_are_found():
    event = dfx.Event(lambda t, y, args, **_: y)
    seen = spy(max_steps=7, event=event)
    assert {where for where, _, _ in seen} == {"init", "step"}
    for _, terms, caller in seen:
        assert isinstance(terms, WrapTerm) and jnp.shape(terms.direction) == ()
        assert caller.throw and caller.max_steps == 7 and not caller.adaptive
        assert isinstance(caller.event, dfx.Event)


def test_the_controller_is_found_inside_custom_derivatives():
    controller = dfx.PIDController(1e-3, 1e-3)
    seen = spy(
        adjoint=dfx.BacksolveAdjoint(), stepsize_controller=controller, throw=False
    )
    assert all(caller.adaptive and not caller.throw for _, _, caller in seen)
    adjoints = [
        terms.term for _, terms, _ in seen if isinstance(terms.term, AdjointTerm)
    ]
    assert adjoints and all(isinstance(term.term, WrapTerm) for term in adjoints)


def test_there_is_no_caller_outside_a_solve():
    assert find_caller() == Caller()


def test_private_imports_stay_in_one_module():
    for path in Path(nsfd.__file__).parent.rglob("*.py"):
        private = any(
            x in path.read_text() for x in ("diffrax._", ".internal", "jax._src")
        )
        assert private == (path.name == "_private.py"), path


def test_importing_changes_no_setting():
    script = """
import os, diffrax, jax
snapshot = lambda: (dict(jax.config.values), dict(os.environ), dict(vars(diffrax)))
before = snapshot()
import diffrax_nsfd
assert snapshot() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
