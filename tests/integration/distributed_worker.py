"""One of the two processes of test_distributed.py: python distributed_worker.py PORT INDEX."""

import sys
from functools import partial

import jax
import numpy as np
from support import assert_close, collectives, eps, gaussian, positive_qr, quick, with_gradient

import jaxheap as jh


def main(port, index):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        coordinator_address=f"127.0.0.1:{port}",
        coordinator_bind_address=f"127.0.0.1:{port}",
        num_processes=2,
        process_id=index,
        local_device_ids=[0, 1],
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    assert (jax.process_count(), jax.device_count(), jax.local_device_count()) == (2, 4, 2)
    mesh = jax.make_mesh((4,), ("x",))
    sharding = jax.NamedSharding(mesh, jax.P("x"))

    def check(function, a):
        """Each process passes only its own half of a, and sees only its own shards."""
        sharded = jax.make_array_from_process_local_data(sharding, np.split(a, 2)[index])
        compiled = quick(with_gradient(function)).lower(sharded).compile()
        (q, r), (gradient,) = compiled(sharded)
        assert not q.is_fully_addressable and not q.is_fully_replicated
        expected = *positive_qr(a), np.asarray(quick(with_gradient(jh.qr))(a)[1][0])
        tolerance = 32 * np.linalg.cond(a).max() ** 2 * eps(a.dtype)
        for actual, whole in zip((q, r, gradient), expected, strict=True):
            for shard in actual.addressable_shards:
                assert_close(shard.data, whole[shard.index], tolerance)
        return collectives(compiled)

    print("batch:", check(jh.qr, gaussian((8, 6, 3))))
    print("tsqr:", check(partial(jh.tsqr, mesh=mesh, axis_name="x"), gaussian((40, 3))))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
