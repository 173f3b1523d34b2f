"""Read the files that counters export, as `Events` or `Counts`.

Reading has four stages, each with its folder:

1. `sources` opens a file or a data frame as a `SourceTable` of named columns.
2. `layout` decides what the columns hold, from the table's first rows (its *head*).
3. `times` parses dates and clock times. A *stamp* is a date with a time of day.
4. `building` streams the rows, a `Batch` at a time, into `Events` or `Counts`.

`api` joins the stages, and `report` records what each did. A column is known by its *position*,
from 0. `kjbayes.cameras` uses the same stages for the two tables of a camera-trap survey.
"""

from kjbayes.reading.api import read, read_groups
from kjbayes.reading.report import Report

__all__ = ["Report", "read", "read_groups"]
