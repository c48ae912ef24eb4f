"""A density for many points at once, on the CPU or a GPU."""

import os
import re
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor
from torch.fx import GraphModule

from popdyn.errors import InputError
from popdyn.inference.compile.tape import Vector
from popdyn.inference.density import Density
from popdyn.inference.result import Options, available_cores

# From (point, coordinate) to the log densities and their gradients.
Batched = Callable[[Tensor], tuple[Tensor, Tensor]]

CPU = torch.device("cpu")


def find_device(name: str) -> torch.device:
    """The device, once it is known to be there."""
    if not (match := re.fullmatch(r"cpu|cuda(?::(\d{1,3}))?", str(name))):
        raise InputError(f"Unknown device '{name}'. Use cpu, cuda, or cuda:1 for a second GPU.")
    if match[0] == "cpu":
        return CPU
    if not torch.cuda.is_available():
        cause = "torch finds no GPU" if torch.version.cuda else "this torch was built without CUDA"
        raise InputError(f"The device '{name}' cannot be used: {cause}. Leave the device out to use the CPU.")
    if (index := int(match[1] or 0)) >= (count := torch.cuda.device_count()):
        raise InputError(f"There is no device '{name}': the last GPU is cuda:{count - 1}.")
    return torch.device("cuda", index)


def free_memory(device: torch.device) -> int:
    """In bytes."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows
        return 2**32


class Engine:
    """Evaluates a density point by point on the CPU's tape, which is the faster way there."""

    bytes_per_point = 0

    def __init__(self, density: Density, device: torch.device = CPU, cores: int = 1) -> None:
        self.density, self.device, self.cores = density, device, cores

    def batched(self) -> Batched:
        """For the density's present coordinates."""
        gradients = self.density.gradients(self.cores)

        def evaluate(points: Tensor) -> tuple[Tensor, Tensor]:
            values, slopes = gradients(points.detach().numpy())
            return torch.from_numpy(values), torch.from_numpy(slopes)

        return evaluate

    def tensor(self, values: Vector) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.device)


class TorchEngine(Engine):
    """Evaluates all points together, by `vmap` of a traced graph whose constants are on the device.

    Pyro has no part in it once it is traced, and nothing is copied to or from the host.
    """

    def __init__(self, density: Density, device: torch.device = CPU) -> None:
        super().__init__(density, device)
        self._graph = _traced(density)
        values = [node.meta.get("val") for node in self._graph.graph.nodes if node.op == "call_function"]
        # Each intermediate may be kept for the backward pass, and has a gradient of its own.
        self.bytes_per_point = 16 * sum(value.numel() for value in values if isinstance(value, Tensor))
        self.move_to(device)

    def move_to(self, device: torch.device) -> Self:
        for node in self._graph.graph.nodes:
            if node.op == "get_attr":
                setattr(self._graph, node.target, getattr(self._graph, node.target).to(device))
            elif "device" in node.kwargs:
                node.update_kwarg("device", device)
        self._graph.recompile()
        self.device = device
        return self

    def batched(self) -> Batched:
        function, centring = torch.vmap(self._graph, in_dims=(0, None)), self.tensor(self.density.centring)

        def evaluate(points: Tensor) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                leaf = points.detach().requires_grad_()
                values = function(leaf, centring)
                return values.detach(), torch.autograd.grad(values.sum(), leaf)[0]

        return evaluate


def engine_for(density: Density, options: Options) -> Engine:
    if options.device == "cpu":
        return Engine(density, CPU, options.cores or available_cores())
    return TorchEngine(density, find_device(options.device))


def _traced(density: Density) -> GraphModule:
    from torch.fx.experimental.proxy_tensor import make_fx  # takes seconds

    def log_density(point: Tensor, centring: Tensor) -> Tensor:
        return density.potential(point, centring)[0]

    inputs = density.potential.centre.clone(), torch.tensor(density.centring)
    graph: GraphModule = make_fx(log_density, _error_on_data_dependent_ops=False)(*inputs)
    varying: set[torch.fx.Node] = set()
    for node in list(graph.graph.nodes):
        if node.op == "placeholder" or varying.intersection(node.all_input_nodes):
            varying.add(node)
            if node.target is torch.ops.aten._local_scalar_dense.default:
                raise InputError(
                    "This model takes a Python number or branch from a parameter's value, so it cannot "
                    "run on a GPU. Use torch.where, or the CPU."
                )
    graph.graph.eliminate_dead_code(lambda node: node.op in ("placeholder", "output") or _mutates(node))
    return graph


def _mutates(node: torch.fx.Node) -> bool:
    return bool(getattr(getattr(node.target, "_schema", None), "is_mutable", False))
