"""Compile for an A100 on a machine without one, and count what the compiled code would do.

Needs the CUDA plug-in of jaxlib's version, ptxas on PATH, and JAX_PLATFORMS=cpu. Nothing is run, so
these are counts, not times. A branch, or a trip of a loop of unknown length, waits for the host
unless XLA has put it inside a CUDA graph. XLA's dump of its thunks shows which those are.
"""

import math
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

_A100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000  l2_cache_size: 41943040  device_memory_size: 85899345920
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }  driver_version: "13.0.0"
}
runtime_version { major: 13 }
platform_name: "CUDA"  device_description_str: "A100"
"""
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w\-]*)\((.*)$", re.M)
_KERNELS = {"fusion", "custom-call", "copy", "sort"}


def lower_for(device: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    on_device = getattr(jax.sharding, "make_single_device_sharding", None)
    sharding = (on_device or jax.sharding.SingleDeviceSharding)(device)
    types = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arguments
    )
    return jax.jit(function).lower(*types)


def compile_for_a100(function: Callable[..., Any], *arguments: Any) -> tuple[Any, set[str]]:
    """The executable, and the names of its operations that lie inside a CUDA graph."""
    topology = topologies.get_topology_desc("", "cuda", target_config=_A100, topology="1x1x1")
    lowered = lower_for(topology.devices[0], function, *arguments)
    with tempfile.TemporaryDirectory() as folder:
        compiled = lowered.compile({"xla_dump_to": folder})
        [thunks], [names] = (
            [path.read_text() for path in Path(folder).glob(f"*.{kind}.txt")]
            for kind in ("thunk_sequence_after_thunk_passes", "thunk_metadata")
        )
    named = re.findall(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)', names)
    inside = _inside_graphs(thunks)
    return compiled, {name for name, number in named if int(number) in inside}


def _inside_graphs(thunks: str) -> set[int]:
    """The numbers of the thunks that are indented under a command buffer."""
    inside, graph_depth = set(), math.inf
    for indent, number, kind in re.findall(r"^( *)(\d+): (\w+)", thunks, re.M):
        if len(indent) > graph_depth:
            inside.add(int(number))
        else:
            graph_depth = len(indent) if kind == "kCommandBuffer" else math.inf
    return inside


class Instruction(NamedTuple):
    name: str
    type: str
    operation: str
    rest: str

    def callee(self, key: str) -> str:
        return re.search(rf"\b{key}=%([\w.\-]+)", self.rest)[1]

    def branches(self) -> list[str]:
        listed = re.search(r"branch_computations=\{.*?\}|true_computation=\S+ \S+", self.rest)
        return re.findall(r"%([\w.\-]+)", listed[0])

    def operands(self) -> list[str]:
        return re.findall(r"%([\w.\-]+)", self.rest.split("), ")[0])


def _arrays(kind: str) -> list[tuple[int, int]]:
    """The entries and the bytes of each array in a type."""
    found = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", kind)
    sizes = [(math.prod(map(int, filter(None, shape.split(",")))), bits) for bits, shape in found]
    return [(size, size * int(bits or 8) // 8) for size, bits in sizes]


class Program:
    """Costs are arrays of launches, waits and bytes moved."""

    def __init__(
        self,
        text: str,
        in_graphs: set[str],
        costly_share: float = 0.5,
        idle_inside: bool = False,
        inner_trips: int = 1,
    ) -> None:
        """`costly_share` is how often a branch takes its costlier side, unless it is marked as
        rare. With `idle_inside`, a loop of unknown length inside the main one makes no trip.
        Otherwise it makes `inner_trips`."""
        self.inner_trips = inner_trips
        self.in_graphs, self.idle_inside = in_graphs, idle_inside
        bodies = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M)
        self.bodies = {
            name: [Instruction(*parts) for parts in _INSTRUCTION.findall(body)]
            for _, name, body in bodies
        }
        self.entry = next(name for is_entry, name, _ in bodies if is_entry)
        self.types = {i.name: i.type for body in self.bodies.values() for i in body}
        self.costly_share, self.has_callback = (
            costly_share,
            "callback" in "".join(re.findall(r'custom_call_target="(.*?)"', text)),
        )

    def whole(self) -> np.ndarray:
        """One call, in which a loop of unknown length makes one trip."""
        return self._cost(self.entry)

    def per_trip(self) -> np.ndarray:
        """One trip of the loop of unknown length that moves the most bytes."""
        loops = self._open_loops()
        loops = set(loops) & set(self.bodies[self.entry]) if self.idle_inside else loops
        return max(map(self._loop, loops), key=lambda cost: cost[2])

    def copies(self, entries: int) -> list[str]:
        """Kernels in a loop that write an array of that many entries or more, and not in place."""
        roots = [loop.callee("body") for loop in self._open_loops()]
        return [
            kernel.name
            for root in roots
            for kernel in self._kernels(root)
            if any(size >= entries for size, _ in _arrays(kernel.type))
            and not self._within(kernel, "dynamic-update-slice")
            and not kernel.name.startswith("wrapped_broadcast")  # an inner solve's new window
            and kernel.operation != "custom-call"  # a library's scratch space
        ]

    def most_scattered(self) -> int:
        """The most updates that one scatter makes. Those to one place wait for each other."""
        scatters = [i for body in self.bodies.values() for i in body if i.operation == "scatter"]
        return max((_arrays(self.types[i.operands()[-1]])[0][0] for i in scatters), default=0)

    def _open_loops(self) -> list[Instruction]:
        loops = [i for body in self.bodies.values() for i in body if i.operation == "while"]
        return [loop for loop in loops if "known_trip_count" not in loop.rest]

    def _kernels(self, name: str) -> list[Instruction]:
        found = []
        for step in self.bodies[name]:
            if step.operation in _KERNELS:
                found.append(step)
            elif step.operation in ("while", "call"):
                found += self._kernels(
                    step.callee("body" if step.operation == "while" else "to_apply")
                )
            elif step.operation == "conditional":
                found += [kernel for side in step.branches() for kernel in self._kernels(side)]
        return found

    def _loop(self, loop: Instruction) -> np.ndarray:
        body = self._cost(loop.callee("body"))
        if trips := re.search(r'known_trip_count":\{"n":"(\d+)', loop.rest):
            return int(trips[1]) * body
        return body + self._cost(loop.callee("condition")) + self._wait(loop)

    def _wait(self, step: Instruction) -> np.ndarray:
        return np.array([0, step.name not in self.in_graphs, 0])

    def _cost(self, name: str) -> np.ndarray:
        total = np.zeros(3)
        for step in self.bodies[name]:
            if self.idle_inside and step in self._open_loops():
                total += self._cost(step.callee("condition")) + self._wait(step)
            elif step.operation == "while":
                # The last test of a loop of unknown length is one more wait.
                is_open = "known_trip_count" not in step.rest
                trips = self.inner_trips if is_open else 1
                total += trips * self._loop(step) + is_open * self._wait(step)
            elif step.operation == "conditional":
                *cheap, costly = sorted(map(self._cost, step.branches()), key=lambda cost: cost[0])
                share = 0 if "/rare/" in step.rest else self.costly_share
                total += share * costly + (1 - share) * np.mean(cheap, 0)
                total += self._wait(step)
            elif step.operation == "call":
                total += self._cost(step.callee("to_apply"))
            elif step.operation in _KERNELS:
                total += (1, 0, self._bytes(step))
        return total

    def _within(self, kernel: Instruction, operation: str) -> list[Instruction]:
        inside = self.bodies[kernel.callee("calls")] if kernel.operation == "fusion" else []
        return [step for step in inside if step.operation == operation]

    def _size(self, name: str) -> int:
        return sum(size for _, size in _arrays(self.types[name]))

    def _bytes(self, kernel: Instruction) -> int:
        """Operands and results, but only the part that a slice reads or an update writes."""
        if kernel.operation != "fusion":
            first_result = _arrays(kernel.type)[0][1]
            return first_result + sum(map(self._size, kernel.operands()))
        inside, total = self.bodies[kernel.callee("calls")], self._size(kernel.name)
        for parameter in self._within(kernel, "parameter"):
            users = [step for step in inside if parameter.name in step.operands()]
            parts = sum(
                self._size(user.name if "slice" in user.operation else parameter.name)
                for user in users
                if user.operation != "dynamic-update-slice" or user.operands()[0] != parameter.name
            )
            total += min(parts, self._size(parameter.name))
        for update in self._within(kernel, "dynamic-update-slice"):
            total -= min(self._size(update.name), total) - self._size(update.operands()[1])
        return total
