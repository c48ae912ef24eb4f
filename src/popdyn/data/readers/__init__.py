"""Readers of users' files. Each gives the same result for a file however it was saved, or says why not."""

from popdyn.data.readers.histories import read_histories
from popdyn.data.readers.rfiles import read_r
from popdyn.data.readers.tables import read_annual, read_table
from popdyn.data.readers.text import read_text

__all__ = ["read_annual", "read_histories", "read_r", "read_table", "read_text"]
