"""The engine for GPUs: on the CPU, on fake CUDA tensors, and on a real GPU where there is one."""

from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import popdyn
from popdyn.inference import devices, hmc, optimise, svi
from popdyn.inference.density import Density
from popdyn.inference.devices import Engine, TorchEngine
from popdyn.inference.lockstep import Metric, Position, transition

META = torch.device("meta")
HOOPOE = Path(__file__).parents[2] / "examples/hoopoe.toml"
SHIPPED = [
    *[(name, None) for name in ("cjs", "multistate", "recovery", "live-dead", "ipm", "kestrel", HOOPOE)],
    *[("falcon", variant) for variant in ("cjs", "ipm-immigration")],
    *[("seal", variant) for variant in ("re-re", "gp-gp")],
    *[("penguin", variant) for variant in "DE"],
    *[("robin", variant) for variant in ("zipne-within", "ztpne-across", "open")],
]
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


class OneDevice(TorchDispatchMode):
    """Reading a meta tensor fails. But it mixes with the host's tensors, which a GPU's would not."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        if any(x.is_meta for x in tensors):
            assert all(x.is_meta or not x.dim() for x in tensors), f"{function} has a tensor on the host"
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(("name", "variant"), SHIPPED, ids=lambda value: Path(str(value)).stem)
def test_the_batched_density_equals_the_tape_and_a_trajectory_stays_on_the_device(name, variant):
    density, rng = Density(popdyn.build_model(name, variant=variant)), np.random.default_rng(0)
    points = density.inputs[: density.size] + rng.uniform(-0.3, 0.3, (3, density.size))
    density.centring = rng.uniform(0, 1, density.centring.shape)
    engine, points = TorchEngine(density), torch.tensor(points)
    for ours, theirs in zip(
        engine.batched()(points), Engine(density, cores=2).batched()(points), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9 * theirs.abs().max())

    batched, point = engine.move_to(META).batched(), points.to(META)
    with OneDevice():
        moved, _ = transition(
            batched, Position(point, point[:, 0], point), Metric(point[0], point[0]), 0.1, 1, None
        )
    assert moved.slope.is_meta and moved.slope.dtype == torch.float64


def test_the_check_sees_a_tensor_left_on_the_host():
    with pytest.raises(AssertionError, match="on the host"), OneDevice():
        torch.ones(3, device=META)[torch.tensor([0, 1])]


def test_a_branch_on_a_value_is_refused():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(()).double(), 1))
        pyro.factor("x.tilt", x * x.item())

    with pytest.raises(popdyn.InputError, match="cannot run on a GPU"):
        TorchEngine(Density(model, compile=False))


def test_the_number_of_chains_follows_the_free_memory(monkeypatch):
    engine = TorchEngine(Density(popdyn.build_model("cjs")))
    monkeypatch.setattr(hmc, "free_memory", lambda _: 20 * engine.bytes_per_point)
    assert hmc.chains_that_fit(engine) == 8


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_without_a_gpu_the_command_says_so_and_writes_nothing(run, tmp_path):
    status, _, errors = run("fit", "kestrel", "--device", "cuda", "--out", tmp_path / "fit")
    assert status == 2 and "'cuda' cannot be used" in errors and not (tmp_path / "fit").exists()


@pytest.mark.filterwarnings("ignore::popdyn.PopdynWarning")
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
@pytest.mark.parametrize("method", ["hmc", "svi", "map", "mle"])
def test_each_method_gives_the_same_answer_in_batched_torch(monkeypatch, method, device):
    model, options = popdyn.build_model("cjs"), {"seed": 1, "progress": False}
    exact = model.fit("nuts" if method in ("hmc", "svi") else method, **options).summary()
    for module in (hmc, svi, optimise):
        monkeypatch.setattr(module, "engine_for", lambda d, o: TorchEngine(d, devices.find_device(o.device)))
    options |= {"chains": 64, "warmup": 100, "draws": 30} if method == "hmc" else {}
    found = model.fit(method, device=device, **options).summary()
    assert ((found["mean"] - exact["mean"]).abs() < 0.2 * exact["sd"]).all()
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.15)


@needs_cuda
@pytest.mark.parametrize(("name", "variant"), SHIPPED, ids=lambda value: Path(str(value)).stem)
def test_a_gpu_gives_the_cpus_gradient_without_waiting_for_the_host(name, variant):
    density = Density(popdyn.build_model(name, variant=variant))
    engine, point = TorchEngine(density, devices.find_device("cuda")), density.inputs[: density.size]
    batched, points = engine.batched(), engine.tensor(point[None])
    torch.cuda.set_sync_debug_mode("error")
    try:
        slope = batched(points)[1]
    finally:
        torch.cuda.set_sync_debug_mode("default")
    np.testing.assert_allclose(slope[0].cpu(), density.gradient()(point)[1], rtol=1e-6, atol=1e-6)
