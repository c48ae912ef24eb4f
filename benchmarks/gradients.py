"""The cost of one log density with its gradient: popdyn's whole model against a baseline."""

import numpy as np
import torch
from common import real_model, seconds_per_call

from popdyn.inference.density import Density


def ours(model):
    density = Density(model)
    assert density.tape is not None
    gradient, point = density.gradient(), density.inputs[: density.size]
    seconds = seconds_per_call(lambda: gradient(point))
    # The floor: a multiply-add for each term forwards and two backwards, at the speed of BLAS in cache.
    vector = np.ones(4096)
    matrix = np.ones((8, len(vector)))
    floor = 3 * len(density.tape.left) * seconds_per_call(lambda: matrix @ vector, 0.5) / matrix.size
    return {
        "gradient_seconds": seconds,
        "tape_terms": len(density.tape.left),
        "times_the_floor": seconds / floor,
    }


def against(found, baseline):
    return found | {
        "baseline_gradient_seconds": baseline,
        "gradient_ratio": baseline / found["gradient_seconds"],
    }


def seal():
    import jax
    from baselines.seal_jax import make_gradient

    model = real_model("seal", "re-re")
    gradient, histories = make_gradient(model.data[0])
    rates = {name: values.numpy() for name, values in model.joint.generic.rates.items()}
    np.testing.assert_allclose(gradient(rates)[0], model.joint.terms[0].log_likelihood(model.joint.generic))
    baseline = seconds_per_call(lambda: jax.block_until_ready(gradient(rates)), 5)
    return against(ours(model), baseline) | {"unique_histories": histories}


def falcon():
    import pyro
    from baselines.falcon import pyro_model
    from pyro.infer.mcmc.util import initialize_model
    from pyro.ops.integrator import potential_grad

    model = real_model("falcon", "cjs")
    with pyro.validation_enabled(False):
        point, potential, *_ = initialize_model(pyro_model(model), max_plate_nesting=1)
        assert torch.isfinite(potential(point))
        baseline = seconds_per_call(lambda: potential_grad(potential, point), 5)
    return against(ours(model), baseline)
