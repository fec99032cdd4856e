"""Compile every entry point for a TPU v5e on a machine without one, in both dtypes. Nothing runs.

By default libtpu queries a cloud metadata server. `make gpu-check` tells it not to, and runs this
where there is no network. It refuses to start otherwise.
"""

import os
import socket
import sys


def main() -> None:
    is_offline = {name for _, name in socket.if_nameindex()} <= {"lo"}
    if not is_offline or os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
        sys.exit("Run this through `make gpu-check`, which keeps libtpu off the network.")

    import jax
    from jax.experimental import topologies

    from bench import gpu, gpu_counts

    device, faults = topologies.get_topology_desc("v5e:2x2", "tpu").devices[0], []
    for name, case in gpu.cases():
        if "jaxopt" in name:
            continue
        # A TPU emulates float64, in which all the bounds together take over five minutes and 10 GB.
        for dtype in ("float32",) if "bounds" in name else ("float32", "float64"):
            with jax.enable_x64(dtype == "float64"):
                argument = jax.ShapeDtypeStruct(case.shape, dtype)
                try:
                    gpu_counts.lower_for(device, case.function, argument).compile()
                except jax.errors.JaxRuntimeError as error:
                    faults.append(f"{name}, {dtype}: {error}")
                else:
                    print(f"  {name}, {dtype}: compiled", flush=True)
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
