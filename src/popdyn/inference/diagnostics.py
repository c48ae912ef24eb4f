"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021).

These equal ArviZ's, but work on all quantities at once: a run asks for them again and again.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import ndtri

Array = NDArray[np.float64]

MAX_RHAT = 1.01
MIN_ESS = 400

_BATCH = 500_000  # draws handled at a time, to bound memory


def varies(draws: Array) -> NDArray[np.bool_]:
    """Which quantities of (chain, draw, quantity) are finite and more than rounding noise."""
    low, high = draws.min(axis=(0, 1)), draws.max(axis=(0, 1))
    with np.errstate(invalid="ignore"):
        return np.isfinite(high - low) & (high - low > 1e-12 * np.maximum(np.abs(high), np.abs(low)))


def rhat_and_ess(draws: Array, superchains: int | None = None, cores: int = 1) -> tuple[Array, Array]:
    """For each quantity of (chain, draw, quantity); nan for a constant.

    With `superchains`, groups of chains that began at one point, R-hat is nested (Margossian et al. 2024).
    """
    rhat, ess = np.full((2, draws.shape[2]), np.nan)
    half = draws.shape[1] // 2
    if half < 2:
        return rhat, ess
    varying = np.flatnonzero(varies(draws))
    total = 2 * half * len(draws)
    scores = ndtri((np.arange(2, 2 * total + 1) / 2 - 3 / 8) / (total + 1 / 4))
    step = max(1, _BATCH // total)

    def fill(start: int) -> None:
        chains = np.moveaxis(draws[:, :, batch := varying[start : start + step]], 2, 0)
        split = np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)
        bulk = _normal_scores(split, scores)
        folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)), scores)
        with np.errstate(divide="ignore", invalid="ignore"):
            found = (_nested_rhat(x, superchains) if superchains else _rhat(x) for x in (bulk, folded))
            rhat[batch], ess[batch] = np.fmax(*found), _ess(bulk)

    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(fill, range(0, len(varying), step)))
    return rhat, ess


def shortfall(rhat: Array, ess: Array) -> float:
    """Roughly how many times as many draws would meet both limits. R-hat's excess falls as one over ESS."""
    if np.isnan(ess).all():
        return np.inf
    return float(max(MIN_ESS / np.nanmin(ess), (np.nanmax(rhat) - 1) / (MAX_RHAT - 1)))


def _normal_scores(chains: Array, scores: Array) -> Array:
    """Replace values by the normal quantiles of their ranks; ties share their mean rank."""
    flat = chains.reshape(len(chains), chains.shape[1] * chains.shape[2])
    order = np.argsort(flat, axis=1)
    steps = np.diff(np.take_along_axis(flat, order, axis=1), axis=1) != 0
    edge, position = np.ones((len(flat), 1), bool), np.arange(flat.shape[1])
    lowest = np.maximum.accumulate(np.where(np.hstack([edge, steps]), position, 0), axis=1)
    highest = np.minimum.accumulate(
        np.where(np.hstack([steps, edge]), position, position[-1])[:, ::-1], axis=1
    )
    out = np.empty(flat.shape)
    np.put_along_axis(out, order, scores[lowest + highest[:, ::-1]], axis=1)
    return out.reshape(chains.shape)


def _rhat(chains: Array) -> Array:
    length = chains.shape[2]
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt((length - 1) / length + chains.mean(axis=2).var(axis=1, ddof=1) / within)


def _nested_rhat(halves: Array, superchains: int) -> Array:
    chains = np.concatenate(np.split(halves, 2, axis=1), axis=2)
    nested = chains.reshape(len(chains), superchains, chains.shape[1] // superchains, chains.shape[2])
    means = nested.mean(axis=3)
    within = means.var(axis=2, ddof=1) + nested.var(axis=3, ddof=1).mean(axis=2)
    return np.sqrt(1 + means.mean(axis=2).var(axis=1, ddof=1) / within.mean(axis=1))


def _ess(chains: Array) -> Array:
    """Geyer's initial monotone sequence, on autocorrelations pooled over chains."""
    _, count, length = chains.shape
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - chains.mean(axis=2, keepdims=True), size)
    covariance = fft.irfft((np.abs(spectrum) ** 2).mean(axis=1), size)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    pooled = covariance[:, :1] + chains.mean(axis=2).var(axis=1, ddof=1, keepdims=True)
    rho = 1 - (within - covariance) / pooled
    rho[:, 0] = 1
    pairs = rho[:, : 2 * max(1, (length - 1) // 2)].reshape(len(rho), max(1, (length - 1) // 2), 2)
    sums = pairs.sum(axis=2)
    positive = np.logical_and.accumulate(sums > 0, axis=1)
    positive[:, -1] = False
    last_even = np.take_along_axis(pairs[..., 0], positive.sum(axis=1, keepdims=True), axis=1)[:, 0]
    time = -1 + 2 * (np.minimum.accumulate(sums, axis=1) * positive).sum(axis=1) + np.maximum(last_even, 0)
    return count * length / np.maximum(time, 1 / np.log10(count * length))
