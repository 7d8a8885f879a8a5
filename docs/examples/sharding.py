"""An ensemble split over several devices or processes, by JAX's own sharding.

    python docs/examples/sharding.py --devices 4

For two processes, start both of these:

    python docs/examples/sharding.py --coordinator 127.0.0.1:4567 --processes 2 --id 0
    python docs/examples/sharding.py --coordinator 127.0.0.1:4567 --processes 2 --id 1
"""

import argparse

import jax

parser = argparse.ArgumentParser(description="Solve a sharded ensemble.")
parser.add_argument("--devices", type=int, default=2, help="CPU devices per process")
parser.add_argument("--coordinator", help="host:port of process 0")
parser.add_argument("--processes", type=int, default=1)
parser.add_argument("--id", type=int, default=0)
options = parser.parse_args()

# These must come before anything touches a device, which importing Diffrax does.
jax.config.update("jax_num_cpu_devices", options.devices)
jax.config.update("jax_enable_x64", True)
if options.coordinator:
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.id,
        coordinator_bind_address=options.coordinator,
        initialization_timeout=120,
    )


def main():
    import diffrax as dfx
    import numpy as np
    from jax.sharding import Mesh, NamedSharding, PartitionSpec

    import diffrax_nsfd as nsfd

    model = nsfd.models.vector_host()

    def solve(q):
        args = model.args | {"q": q}
        solver = nsfd.ReversibleNSFD()
        sol = dfx.diffeqsolve(
            model.term, solver, 0, 365, 5.0, model.y0, args, throw=False
        )
        return sol.ys[0], sol.result == dfx.RESULTS.successful

    rates = np.geomspace(3e-6, 3e-4, 16 * jax.device_count())
    mesh, members = Mesh(jax.devices(), "members"), PartitionSpec("members")
    sharding = NamedSharding(mesh, members)
    sharded = jax.make_array_from_callback(rates.shape, sharding, rates.__getitem__)
    # With `shard_map` each device runs its own loop, and never waits for the others.
    ensemble = jax.shard_map(
        jax.vmap(solve), mesh=mesh, in_specs=members, out_specs=members, check_vma=False
    )
    ys, ok = jax.jit(ensemble)(sharded)

    expected = np.asarray(jax.jit(jax.vmap(solve))(rates)[0])
    shards = ys.addressable_shards
    difference = max(np.abs(s.data / expected[s.index] - 1).max() for s in shards)
    print(f"devices: {len(ys.sharding.device_set)}")
    print(f"all succeeded: {all(s.data.all() for s in ok.addressable_shards)}")
    print(f"difference from one device: {difference:.1e}")


main()
