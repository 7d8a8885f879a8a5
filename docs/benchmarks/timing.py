"""Timing that stands up to a noisy machine."""

import time

import jax

jax.config.update("jax_enable_x64", True)


def compile_timed(function, *inputs):
    """The compiled function, and the seconds to trace and compile it from cold."""
    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(lambda *xs: function(*xs)).lower(*inputs).compile()
    return compiled, time.perf_counter() - start


def best_times(calls, seconds=3.0, rounds=3):
    """The least time of each call. They take turns, so they share any disturbance."""
    best = dict.fromkeys(calls, float("inf"))
    deadline = time.perf_counter() + seconds
    while rounds > 0 or time.perf_counter() < deadline:
        rounds -= 1
        for name, call in calls.items():
            start = time.perf_counter()
            jax.block_until_ready(call())
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))
