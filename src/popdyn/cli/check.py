"""popdyn check"""

import json
import warnings
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from popdyn.cli.options import Data, ModelName, Rates, Settings, Variant, model_from
from popdyn.errors import PopdynWarning

if TYPE_CHECKING:
    from popdyn.data.histories import Histories

MOST_LEVELS = 20
WIDEST_M_ARRAY = 45


def check(
    model: ModelName,
    data: Data = None,
    variant: Variant = None,
    rate: Rates = None,
    settings: Settings = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Read the data, say what was understood, and print the rates and priors."""
    from popdyn.likelihoods.kinds import marked_animals

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", PopdynWarning)
        built = model_from(model, data, variant, rate, settings)
    for warning in caught:
        warnings.showwarning(warning.message, warning.category, "", 0)
    marked = [histories for item in built.data if (histories := marked_animals(item))]
    if as_json:
        facts: dict[str, Any] = {
            "model": built.name,
            "variant": built.variant,
            "data": list(map(repr, built.data)),
        }
        if marked:
            labels = [
                label
                for label in built.joint.setting.covariates.occasions
                if any(label in h.occasions for h in marked)
            ]
            # A live-dead file's last occasion only closes the last interval of recoveries.
            closing = all(h.live_dead for h in marked)
            facts |= {
                "animals": sum(h.animals for h in marked),
                "occasions": len(labels) - closing,
                "losses": sum(getattr(item, "losses", 0) for item in built.data),
                "occasion_labels": labels,
                "groups": {name: sizes for h in marked for name, sizes in _groups(h).items()},
                "covariates": [name for h in marked for name in _covariates(h)],
                "events": list(dict.fromkeys(event for h in marked for event in h.events)),
            }
        facts["rates"] = built.describe().to_dict("index")
        facts["notes"] = built.remarks
        facts["warnings"] = [str(warning.message) for warning in caught]
        print(json.dumps(facts, indent=2))
        return
    print(built)
    for histories in marked:
        print(f"\n{histories.name}")
        for name, sizes in _groups(histories).items():
            print(f"  {name}: {', '.join(f'{level} ({count:,})' for level, count in sizes.items())}")
        if numeric := _covariates(histories):
            print(f"  covariates: {', '.join(numeric)}")
        if 1 < len(histories.occasions) <= WIDEST_M_ARRAY:
            print(f"\nReleases, and the occasion of the next encounter\n{histories.m_array().to_string()}")


def _covariates(histories: "Histories") -> list[str]:
    return [*map(str, histories.covariates.select_dtypes("number")), *histories.varying]


def _groups(histories: "Histories") -> dict[str, dict[str, int]]:
    """The number of animals at each level of each factor."""
    factors = histories.covariates.select_dtypes(exclude="number")
    return {
        str(name): {
            str(level): int(histories.frequency[column == level].sum()) for level in column.dropna().unique()
        }
        for name, column in factors.items()
        if column.nunique() <= MOST_LEVELS
    }
