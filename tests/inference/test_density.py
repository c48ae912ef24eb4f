"""The choice between the tape and eager torch."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from popdyn import InputError, PopdynWarning
from popdyn.inference.density import Density


def regression(size):
    """A model whose observations are all 0, and its gradient in closed form."""
    design = np.random.default_rng(0).normal(size=(size, size))
    zeros, matrix = torch.zeros(size, dtype=torch.float64), torch.from_numpy(design)

    def model():
        slopes = pyro.sample("slopes", dist.Normal(zeros, 1).to_event(1))
        pyro.sample("x.observed", dist.Normal(matrix @ slopes, 1).to_event(1), obs=zeros)

    return model, lambda slopes: -slopes - design.T @ (design @ slopes)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("size", "taped"), [(100, True), (1200, False)])
def test_large_dense_products_are_left_to_torch(size, taped):
    model, gradient = regression(size)
    density, point = Density(model), np.linspace(-1, 1, size)
    assert (density.tape is not None) == taped
    np.testing.assert_allclose(density.gradient()(point)[1], gradient(point))


def test_a_tape_too_large_for_its_memory_says_how_to_allow_more(monkeypatch):
    model, gradient = regression(100)
    monkeypatch.setenv("POPDYN_TAPE_GB", "0.001")
    with pytest.warns(PopdynWarning, match=r"0\.001 GB \(set POPDYN_TAPE_GB"):
        density = Density(model)
    assert density.tape is None
    np.testing.assert_allclose(density.gradient()(np.ones(100))[1], gradient(np.ones(100)))


@pytest.mark.parametrize("text", ["lots", "0", "nan"])
def test_an_allowance_that_is_no_size_is_refused(monkeypatch, text):
    monkeypatch.setenv("POPDYN_TAPE_GB", text)
    with pytest.raises(InputError, match=f"POPDYN_TAPE_GB .* not '{text}'"):
        Density(regression(3)[0])
