"""One of two processes that solve a sharded problem together, for test_sharding.py."""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding


def main(address, rank):
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    from jaxcaa._cheap_maps import choice
    from tests.entry_points import SOLVERS

    choice._DEGREE = 1  # quicker to compile; the tests in one process have the default

    rates = np.linspace(0.1, 0.95, 64, dtype="float32")
    for name in ("fixed_point", "gradient", "accelerate"):
        alone = np.asarray(jax.jit(SOLVERS[name])(rates))
        for kind in (AxisType.Auto, AxisType.Explicit):
            mesh = jax.make_mesh((2,), ("hosts",), (kind,))
            sharding = NamedSharding(mesh, jax.P("hosts"))
            shared = jax.make_array_from_callback(rates.shape, sharding, lambda index: rates[index])
            with jax.set_mesh(mesh):
                (mine,) = jax.jit(SOLVERS[name])(shared).addressable_shards
            assert mine.data.shape == (32,)
            np.testing.assert_allclose(mine.data, alone[mine.index], 2e-3)
            print(name, kind, "agrees")
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
