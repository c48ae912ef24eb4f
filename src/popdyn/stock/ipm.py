"""A female-based, two-age integrated population model, with a census just before breeding."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import popdyn
from popdyn import FieldData, InputError, Rate
from popdyn.stock.common import KINDS, fitting_model, over, yearly_covariates
from popdyn.stock.marked import NO_RATES, Rates

VARIANTS = {"immigration": "with a rate of immigration", "closed": "without immigration"}
M_ARRAYS = {"juveniles": "juvenile", "adults": "adult"}
PARENTS = {"young": "", "young_of_yearlings": "yearling", "young_of_adults": "adult"}
PRIORS = {"fecundity": Rate(prior="Uniform(0, 20)"), "immigration": Rate(prior="HalfNormal(0.5)")}


def life_cycle(immigrants: bool = True, female_share: float = 0.5) -> popdyn.LifeCycle:
    """Immigrants breed as yearlings do."""
    ages = {"yearling": "yearling", "adult": "adult"} | ({"immigrant": "yearling"} if immigrants else {})
    return popdyn.LifeCycle(
        {"juvenile -> yearling": "s_juv ** interval"} | {f"{s} -> adult": "s_ad ** interval" for s in ages},
        offspring={f"{stage} -> juvenile": f"fecundity * {female_share}" for stage in ages},
        detection={"yearling": "p_juv", "adult": "p_ad"},
        traits={stage: {"age": age} for stage, age in ages.items()},
    )


def load(path: Path, *, annual: Path | None = None, **settings: Any) -> FieldData:
    return popdyn.read_folder(path, m_arrays=list(M_ARRAYS), annual=annual, **settings)


def build(
    data: FieldData,
    variant: str,
    *,
    rates: Rates = NO_RATES,
    count_family: Literal["poisson", "negative_binomial", "normal", "lognormal"] = "poisson",
    female_share: float = 0.5,
    initial: str | None = None,
    counted: Sequence[str] = (),
    c_hat: float = 1.0,
) -> popdyn.Model:
    """`initial` is the prior of each stage's first size; `counted` the census's group, as in sex=female."""
    if not 0 < female_share <= 1:
        raise InputError(f"The setting female_share is a share above 0 and at most 1, not {female_share}.")
    if not all("=" in level for level in counted):
        raise InputError("The setting counted gives factors with their levels, as in counted=sex=female.")
    marked = _marked(data, c_hat)
    used = [_column(data, "count", "counts")]
    series: list[Any] = [popdyn.Counts(data[used[0]], family=count_family)]
    for young, age in PARENTS.items():
        if young in data:
            used += [young, _column(data, young.replace("young", "broods", 1), f"{young}_broods")]
            rate = f"fecundity(age={age!r})" if age else "fecundity"
            series.append(popdyn.Productivity(data[young], broods=data[used[-1]], rate=rate, name=young))
    is_open, defaults = variant != "closed", dict(PRIORS)
    if not is_open:
        del defaults["immigration"]
    if {"young_of_yearlings", "young_of_adults"} <= set(used) and "young" not in used:
        defaults["fecundity"] = defaults["fecundity"].replace(formula="~ age")
    population = popdyn.Population(
        initial,
        immigration=[popdyn.Immigration("immigrant", rate="immigration")] * is_open,
        group=dict(level.split("=", 1) for level in counted),
    )
    return popdyn.Model(
        life_cycle(is_open, female_share),
        over(rates, defaults),
        [*marked, *series],
        population=population,
        covariates=yearly_covariates(data, used),
        notes=["There are no columns `young` and `broods`, so only the counts inform fecundity."]
        * (len(series) == 1),
    )


def _column(data: FieldData, *names: str) -> str:
    return next((name for name in names if name in data), names[0])


def _marked(data: FieldData, c_hat: float) -> list[Any]:
    arrays = [data[name].replace(stage=s, c_hat=c_hat) for name, s in M_ARRAYS.items() if name in data.marked]
    if arrays and "histories" not in data:
        return arrays
    histories = data["histories"]
    if (kind := fitting_model(histories)) != "cjs":
        raise InputError(
            f"{histories.place()}: these are {KINDS[kind]}, but 'ipm' takes {KINDS['cjs']}. Use the model "
            f"'{kind}' for them alone, or write a model file."
        )
    if "stage" not in histories.covariates:
        raise InputError(
            f"{histories.place()}: a column 'stage' is needed, with juvenile or adult at marking."
        )
    return [histories.replace(events=["1"], c_hat=c_hat), *arrays]
