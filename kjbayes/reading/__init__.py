"""Read counter files as people have them.

`sources` opens a source as a `SourceTable` of named columns. From its first rows, `layout` decides
what the columns hold. `building` then streams those columns into `Events` or `Counts`, with `times`
parsing the dates and clock times. `api` joins the stages, and `report` records what each did.
`kjbayes.cameras` uses the same stages for the two tables of a camera-trap survey.
"""

from kjbayes.reading.api import read, read_groups
from kjbayes.reading.report import Report

__all__ = ["Report", "read", "read_groups"]
