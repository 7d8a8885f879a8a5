"""What `check_model` says of a model's switches."""

import os
import warnings
from typing import Any

from jaxtyping import PyTree

from ..._problem.problem import Problem, kinetics_of


def name_switches(term: Any, problem: Problem, args: PyTree) -> tuple[str, ...]:
    """By their formulas, or for a field in Python by their places in it."""
    if kinetics := kinetics_of(term):
        return kinetics.switches(args).names
    found = problem.with_switches().field.switches
    names: dict[tuple[str, str], str] = {}
    for site in found[0].sites if found else ():
        subject = "the state" if site.on_state else "time"
        place = os.path.basename(site.place.split(" (")[0])
        # One call, such as `mod`, can make several switches. The first names it.
        names.setdefault((subject, place), site.name)
    return tuple(
        f"`{name}` on {subject}, at {place}" for (subject, place), name in names.items()
    )


def write_jump_ts(term: Any, args: PyTree, span: tuple[float, float]) -> str | None:
    """The value of a controller's `jump_ts` as code, if there is one to give."""
    if (kinetics := kinetics_of(term)) is None:
        return None
    switches = kinetics.switches(args)
    if switches.use_parameters:
        # Numbers would be out of date as soon as the parameters were fitted.
        return f"term.vector_field.jump_times(args{f', {span}' * switches.repeat})"
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        times = kinetics.jump_times(args, span)
    within = [
        t
        for t in ([] if times is None else times.tolist())
        if min(span) < t < max(span)
    ]
    return str(within) if within else None
