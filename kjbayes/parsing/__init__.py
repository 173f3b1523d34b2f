"""From text and other libraries' columns to dates, clock times and directions.

`kj.read` and the arguments of other calls share these, so both accept the same forms.

Text
    `clock_text` (the grammar of written times), `date_text` and `months` (dates), `compass`, and
    `label_text` (the labels of bins). `arrow_text` has their helpers for Arrow's columns.
Arguments, as text or as objects
    `dates`, `clock_times`, and `columns` for polars, pyarrow and xarray.
Timestamps
    `stamps` (arrays of them) and `local_clock` (time zones and clock changes).
"""
