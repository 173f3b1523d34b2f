"""Dates on a line above each day's rows."""

import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.reading.sources import blocks


def report(table, title, header_once=False, clock="{:02d}00"):
    lines = ["Tube 4", "Printed 02/04/2024", *["Time,Total"] * header_once]
    for day, counts in zip(pd.date_range("2024-03-14", periods=3), table, strict=True):
        lines += ["", day.strftime(title), *["Time,Total"] * (not header_once)]
        lines += [f"{clock.format(hour)},{count}" for hour, count in enumerate(counts)]
    return lines


@pytest.mark.parametrize("header_once", [False, True])
@pytest.mark.parametrize(
    "title", ["%d %B %Y", "* %A, %d %B %Y", "Date:,%d/%m/%Y", "%Y-%m-%d", '"%A, %B %d, %Y"']
)
def test_each_block_takes_the_date_above_it(write, table, check, title, header_once):
    check(kj.read(write(report(table, title, header_once, "{:02d}:00"))))


def test_a_date_carries_on_through_a_long_file(write, table, check, left_out, monkeypatch):
    monkeypatch.setattr(blocks, "HEAD_BYTES", 400)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 100)
    check(data := kj.read(write(report(table, "%d %B %Y"))))
    assert left_out(data)["the date of the rows below"] == [[31, 31], [58, 58]]


def test_a_workbook_with_typed_dates(tmp_path, table, check):
    rows = []
    for day, counts in zip(pd.date_range("2024-03-14", periods=3), table, strict=True):
        rows += [[day, None], ["Time", "Total"], *([f"{h}:00", n] for h, n in enumerate(counts))]
    pd.DataFrame(rows).to_excel(tmp_path / "tubes.xlsx", header=False, index=False)
    check(kj.read(tmp_path / "tubes.xlsx"))


def test_the_date_of_printing_dates_no_rows(write, table):
    with pytest.warns(kj.DataWarning, match="unreadable time, such as 'Printed"):
        assert kj.read(write(report(table, "Printed 02/04/2024"))).dates is None
