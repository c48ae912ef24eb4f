"""The cost of a leapfrog step for each chain, in the batched engine that `hmc` uses on a GPU.

With a GPU: python benchmarks/chains.py --device cuda
"""

import argparse

import numpy as np
import torch
from common import seconds_per_call

import popdyn
from popdyn.inference.density import Density
from popdyn.inference.devices import Engine, TorchEngine, find_device
from popdyn.inference.lockstep import Metric, Position, transition

STEPS = 4


def seconds_per_chain(engine, chains):
    batched, density = engine.batched(), engine.density
    point = engine.tensor(np.tile(density.inputs[: density.size], (chains, 1)))
    now, metric = Position(point, *batched(point)), Metric(point[0], torch.ones_like(point[0]))

    def trajectory():  # reading a value waits for the GPU
        return transition(batched, now, metric, 1e-4, STEPS, None)[0].value.sum().item()

    return seconds_per_call(trajectory) / STEPS / chains


def measure(device="cpu", model="falcon", variant="cjs", data=None):
    density = Density(popdyn.build_model(model, data, variant=variant))
    engine = TorchEngine(density, find_device(device))
    found = {f"seconds_each_of_{chains}": seconds_per_chain(engine, chains) for chains in (1, 16, 256)}
    return found | {"seconds_each_on_the_tape": seconds_per_chain(Engine(density), 16)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--model", default="falcon")
    parser.add_argument("--variant", help="by default the model's own")
    parser.add_argument("--data", help="by default the model's example")
    for name, seconds in measure(**vars(parser.parse_args())).items():
        print(f"{name}: {seconds:.3g}")
