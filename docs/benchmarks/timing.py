"""Timing that stands up to a noisy machine."""

import time

import jax

jax.config.update("jax_enable_x64", True)

# A call shorter than this many seconds runs twice, as its first run fills the caches.
COLD_CACHES_MATTER = 0.02


def compile_timed(function, *inputs):
    """The compiled function, and the seconds to trace and compile it from cold."""
    jax.clear_caches()
    start = time.perf_counter()
    jitted = jax.jit(lambda *xs: function(*xs))
    jitted.lower(*inputs).compile()
    # Calling what `compile` returns would add a tenth of a millisecond.
    return jitted, time.perf_counter() - start


def best_times(calls, seconds=3.0, rounds=3, warm_up=False):
    """The least time of each call. They take turns, so they share any disturbance."""
    best = dict.fromkeys(calls, float("inf"))
    # The first call may compile.
    jax.block_until_ready([call() for call in calls.values()] if warm_up else [])
    deadline = time.perf_counter() + seconds
    while rounds > 0 or time.perf_counter() < deadline:
        rounds -= 1
        for name, call in calls.items():
            for _ in range(2):
                start = time.perf_counter()
                jax.block_until_ready(call())
                best[name] = min(best[name], time.perf_counter() - start)
                if best[name] > COLD_CACHES_MATTER:
                    break
    return best


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))
