import numpy as np
import pytest
import torch
import torch.nn.functional as F

from popdyn.inference.compile import lowering, machine
from popdyn.inference.compile.graph import UnsupportedError
from popdyn.inference.compile.tape import schedule
from popdyn.inference.compile.trace import _Recorder, trace

INDEX = torch.tensor([2, 0, 0, 2, 2, 1])
MATRIX = torch.arange(6.0, dtype=torch.float64).reshape(3, 2) - 1


def grid(x):
    return x.reshape(2, 3)


def written_in_place(x):
    out = torch.ones(2, 3, dtype=x.dtype)
    out[:, 1] = x[:2]
    row = out[1]
    row.mul_(x[3:]).add_(1)
    out[0, 0] = 5.0
    out[0, 2:].zero_()
    out[0, 1:2].fill_(2.0)
    return out


# Each takes six numbers between 0.1 and 0.9.
CASES = {
    "arithmetic": lambda x: (x + 2 * x.flip(0)) * (1 - x) / (x.roll(1) + 1) - x / 3 + (-x).reciprocal(),
    "scaled add": lambda x: torch.add(x, x.flip(0), alpha=2) + torch.sub(x, x.roll(2), alpha=3),
    "powers": lambda x: x**2 + x**0.5 + x**3 + x ** x.flip(0) + 2**x + x.rsqrt() + x.sqrt(),
    "exp and log": lambda x: x.exp() + x.log() + x.log1p() + x.expm1() + x.exp().log(),
    "squashing": lambda x: x.sigmoid() + x.tanh() + x.logit() + x.logit(0.3) + F.logsigmoid(x),
    "softplus": lambda x: F.softplus(30 * x - 15) + F.softplus(x, beta=2),
    "trigonometry": lambda x: x.sin() * x.cos(),
    "error function": lambda x: x.erf() + x.erfc() ** 2,
    "log normal cdf": lambda x: torch.special.log_ndtr(torch.cat([x, -10 * x, -40 - x, 12 * x])),
    "lgamma": lambda x: torch.cat([x, 30 * x, -x]).lgamma(),
    "extremes": lambda x: torch.maximum(x, x.flip(0)) + torch.minimum(x, x.roll(1)) + (x - 0.5).abs(),
    "clamps": lambda x: x.clamp(0.3, 0.6) + x.clamp_min(0.4) + x.clamp_max(0.5) + x.clamp(max=0.2),
    "comparisons": lambda x: x * ((x > 0.5).double() + 2 * (x < 0.3) + 4 * (x >= x[0]) + 8 * (x <= x[1])),
    "logic": lambda x: x * ((x == x[2]) | ~(x != x[3]) & (x > 0.2)) + x * (x - x[0]).bool(),
    "where": lambda x: torch.where(x > 0.5, x * x, -x) + x.masked_fill(x < 0.4, 3.0),
    "xlogy": lambda x: torch.xlogy(INDEX.double(), x) + torch.xlogy(x, x.flip(0)),
    "cross entropy": lambda x: F.binary_cross_entropy_with_logits(x, x.flip(0), reduction="none"),
    "reductions": lambda x: grid(x).sum(0) * grid(x).prod(1).sum() + x.mean() + grid(x).mean(0),
    "maxima": lambda x: grid(x).amax(1) + grid(x).max(1).values + x.max(),
    "cumulative": lambda x: grid(x).cumsum(1) + grid(x).cumprod(0),
    "logsumexp": lambda x: grid(900 * x).logsumexp(0) + torch.logaddexp(x[:3], x[3:]),
    "softmax": lambda x: grid(x).softmax(1) + grid(x).log_softmax(0),
    "products": lambda x: grid(x) @ MATRIX + grid(x) @ x[:3] + x @ x + torch.addmm(x[:2], grid(x), MATRIX),
    "batched product": lambda x: torch.bmm(x.reshape(2, 1, 3), x.reshape(2, 3, 1)),
    "gathers": lambda x: x[INDEX] * x.index_select(0, INDEX) + x.gather(0, INDEX) + x.take(INDEX),
    "joins": lambda x: torch.cat([torch.stack([x, x * x]), torch.ones(1, 6)]).T.clone().repeat(1, 2),
    "mask": lambda x: x.masked_select(INDEX > 0),
    "triangles": lambda x: torch.outer(x, x).tril() + torch.outer(x, x).triu(1) ** 2 + torch.diag_embed(x),
    "padding": lambda x: F.pad(x, (1, 2), value=3.0),
    "index add": lambda x: x[:3].index_add(0, INDEX, x * x) + x.new_zeros(3).scatter_add(0, INDEX, x),
    "index add by column": lambda x: x.new_zeros(2, 3).index_add(1, INDEX[:3], grid(x)),
    "index put": lambda x: x.index_put((INDEX,), x * x, accumulate=True) + x.index_put((INDEX[:2],), x[4:]),
    "index copy": lambda x: x.index_copy(0, INDEX[:2], x[4:] ** 2),
    "in place": written_in_place,
    "constant and input as results": lambda x: torch.cat([x, torch.ones(2), 0 * x]),
}


def compiled(function):
    graph, results = trace(function, torch.full((6,), 0.5, dtype=torch.float64))
    return schedule(graph, results)


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_match_torch(name):
    def function(x):
        values = CASES[name](x).flatten()
        return (values * torch.arange(1, len(values) + 1)).sum(), values

    total, values = compiled(function)
    for point in np.random.default_rng(1).uniform(0.1, 0.9, (3, 6)):
        x = torch.tensor(point, requires_grad=True)
        expected, expected_values = function(x)
        value, gradient = total.gradient(point)(point)
        np.testing.assert_allclose(
            values.values(point[None], point)[0], expected_values.detach(), 1e-10, 1e-14
        )
        np.testing.assert_allclose(value, expected.item(), rtol=1e-10)
        np.testing.assert_allclose(gradient, torch.autograd.grad(expected, x)[0], rtol=1e-8, atol=1e-10)


def test_the_cases_cover_every_opcode_and_rule(monkeypatch):
    names, lower = set(), _Recorder._lower
    monkeypatch.setattr(
        _Recorder, "_lower", lambda self, f, name, *rest: names.add(name) or lower(self, f, name, *rest)
    )
    opcodes = {op for case in CASES.values() for op in compiled(lambda x, f=case: [f(x)])[0].blocks[:, 0]}
    assert opcodes == {machine.DOT, *range(machine.DIV, machine.LGAMMA + 1)}
    assert names == {*lowering.RULES, *lowering.MOVES}


def test_repeated_dead_and_trivial_work_is_dropped():
    def function(x):
        x.sin()
        return [(x.exp() * 1 + 0 + x.cos() * 0)[0] * x.expand(100, 6).exp()[7, 0]]

    (tape,) = compiled(function)
    assert tape.blocks[:, [0, 2]].tolist() == [[machine.EXP, 1], [machine.DOT, 1]]


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x if x[0] > 0 else -x, "branch"),
        (lambda x: x[x > 0.2], "index"),
        (lambda x: x.atan(), "atan"),
        (lambda x: x[x.max(0).indices[None]], "index"),
    ],
)
def test_what_cannot_be_traced_is_named(function, cause):
    with pytest.raises(UnsupportedError, match=cause):
        compiled(lambda x: [function(x)])


def test_an_invalid_point_gives_nan_and_does_not_raise():
    (tape,) = compiled(lambda x: [(x.log() + x.sqrt() + 1 / (x + 1) + x.lgamma()).sum()])
    assert np.isnan(tape.gradient(np.zeros(6))(-np.ones(6))[0])


@pytest.mark.parametrize("extreme", [False, True])
def test_vectorised_functions_are_accurate_to_rounding(extreme):
    def function(x):
        return [torch.cat([x.exp(), x.sigmoid(), (x * x).log(), (1 + x / 1e5).log()])]

    point = np.random.default_rng(0).normal(size=500) * np.geomspace(1e-6, 100, 500)
    point[:3] = [0, 800, -800] if extreme else point[:3]
    (tape,) = schedule(*trace(function, torch.tensor(point)))
    np.testing.assert_allclose(
        tape.values(point[None], point)[0], function(torch.tensor(point))[0], rtol=1e-15
    )
