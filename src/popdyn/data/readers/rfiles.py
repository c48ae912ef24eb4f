"""R's .rds and .RData files. Only data are taken from them; no R code is run."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from popdyn.data.readers.sheet import key
from popdyn.data.readers.text import FilePath, read_bytes
from popdyn.errors import InputError, listing, unknown

SUFFIXES = (".rds", ".rdata", ".rda")

# R's other types are functions, environments, formulas, pointers and the like.
DATA_TYPES = {"SYM", "LIST", "CHAR", "LGL", "INT", "REAL", "CPLX", "STR", "VEC", "REF", "NILVALUE"}


def read_r(path: FilePath) -> Any:
    """The object in an .rds file, or a dict of those in an .RData file.

    A data frame becomes a DataFrame, a named list a dict, any other list a list, and a vector, matrix
    or array a NumPy array in which a missing number is NaN. Functions and the like are left out,
    or None where they stand alone.
    """
    return _plain(_converted(path))


def read_r_table(path: FilePath, table: str | None) -> pd.DataFrame:
    """The data frame, matrix or vector called `table`, or else the only data frame or matrix."""
    name = Path(path).name
    found = dict(_objects(_converted(path), ""))
    if table is not None:
        chosen = [label for label in found if key(table) in (key(label), key(label.rpartition("$")[2]))]
        if not chosen and list(found) != [""]:
            raise unknown("table", table, found, name)
        chosen = chosen or [""]
    else:
        frames = [label for label, value in found.items() if isinstance(value, pd.DataFrame)]
        chosen = [label for label, value in found.items() if value.ndim == 2 or len(found) == 1]
        chosen = frames if len(frames) == 1 else chosen
    if not chosen:
        raise InputError(f"{name}: there is no data frame or matrix in this file.")
    if len(chosen) > 1:
        raise InputError(f"{name}: there are several tables ({listing(chosen)}). Set `table` to one.")
    value = found[chosen[0]]
    if isinstance(value, pd.DataFrame):
        return _plain(value)
    if value.ndim == 1:
        return pd.DataFrame({"ch": _plain(value)})
    headers = getattr(value, "coords", {}).get(getattr(value, "dims", [None])[-1])
    return pd.DataFrame(
        _plain(value), columns=range(1, value.shape[1] + 1) if headers is None else headers.values
    )


def _objects(value: Any, label: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping | list):
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value, 1):
            yield from _objects(item, f"{label}${name}" if label else str(name))
    elif getattr(value, "ndim", 0) in (1, 2):
        yield label, value


def _converted(path: FilePath) -> Any:
    import rdata

    class DataOnly(rdata.conversion.SimpleConverter):
        def _convert_next(self, data: Any) -> Any:
            if getattr(data, "object", data).info.type.name not in DATA_TYPES:
                return None
            return super()._convert_next(data)

    data = read_bytes(path)
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates, "POSIXct": _times}
    # A source reference belongs to a function, and its constructor needs the environment left out above.
    classes = {name: make for name, make in classes.items() if not str(name).startswith("src")}
    try:
        with warnings.catch_warnings():
            # These are about R classes that need no conversion, such as tibbles.
            warnings.simplefilter("ignore")
            parsed = rdata.parser.parse_data(data, extension=Path(path).suffix)
            return DataOnly(classes, default_encoding=parsed.extra.encoding or "utf-8").convert(parsed)
    except Exception as error:  # The parser reports a damaged file by whatever went wrong.
        raise InputError(
            f"{Path(path).name}: this is not an R data file that can be read "
            f"({str(error)[:80] or type(error).__name__}). Save the table alone, with saveRDS()."
        ) from None


def _dates(days: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(_plain(days), unit="D").to_numpy()


def _times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    times = pd.to_datetime(_plain(seconds), unit="s", utc=True)
    return times.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").tz_localize(None).to_numpy()


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items() if item is not None}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, pd.DataFrame):
        return value.rename(columns=str).reset_index(drop=True)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    return value.to_numpy() if hasattr(value, "coords") else value
