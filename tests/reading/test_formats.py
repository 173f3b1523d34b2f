import gzip
import io
import json
import zipfile
from datetime import time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import kjbayes as kj
from kjbayes.reading.sources import blocks, frames

DRESSINGS = {
    "tabs": lambda rows: [row.replace(",", "\t") for row in rows],
    "semicolons": lambda rows: [
        row.replace(",", ";") + ",0" * (i > 0) for i, row in enumerate(rows)
    ],
    "pipes": lambda rows: [row.replace(",", " | ") for row in rows],
    "spaces": lambda rows: ["date time count", *(r.replace(",", "   ") for r in rows[1:])],
    "quotes": lambda rows: ['"' + row.replace(",", '", "') + '"' for row in rows],
    "old mac": lambda rows: "\r".join(rows),
    "no header": lambda rows: rows[1:],
    "titles": lambda rows: ["Site 12", "Exported,2024-05-01 10:00", "Lanes:,2", "", *rows],
    "comments": lambda rows: ["# made 2024-05-01, by hand", "# 60 min", *rows],
    "units": lambda rows: [rows[0], "local,veh/h", *rows[1:]],
    "totals": lambda rows: [*rows, "Total,19332", "", "Source: the council"],
    "unnamed totals": lambda rows: [*rows, ",19332"],
    "joined files": lambda rows: [*rows[:25], *rows[:1], *rows[25:]],
    "backwards": lambda rows: [rows[0], *rows[:0:-1]],
    "row numbers": lambda rows: [f"{i - 1 if i else ''},{row}" for i, row in enumerate(rows)],
    "notes": lambda rows: [rows[0] + ",note", *(row + ',"a,\nb"' for row in rows[1:])],
    "nul": lambda rows: [rows[0] + ",note", rows[1] + ",a\0b", *rows[2:]],
}


@pytest.mark.parametrize("name", DRESSINGS)
def test_ordinary_dressings_of_a_table(name, write, plain, check):
    check(kj.read(write(DRESSINGS[name](plain))))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp932"])
def test_encodings(encoding, write, hourly, check):
    names = ("日時", "地点", "交通量") if encoding == "cp932" else ("Période", "Lieu", "Débit")
    place = "神戸市ソ表" if encoding == "cp932" else "Cœur d’Alène"
    rows = [",".join(names), *(f"{t},{place},{n}" for t, n in hourly)]
    path = write(rows, encoding=encoding)
    data = kj.read(path)
    check(data)
    assert data.report.facts["columns"]["count"] == [names[2]]
    check(kj.read(write([*rows, f"{hourly[0][0]},x,1"], encoding=encoding), where={1: place}))


def test_a_wrong_encoding_names_the_keyword(write, plain):
    with pytest.raises(ValueError, match="--encoding"):
        kj.read(write(["Zähler", *plain], encoding="cp1252"), encoding="utf-8")


def test_packed_files(write, plain, check, tmp_path):
    text = write(plain).read_bytes()
    (tmp_path / "a.gz").write_bytes(gzip.compress(text))
    check(kj.read(tmp_path / "a.gz"))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", text)
    check(kj.read(tmp_path / "a.zip"))


@pytest.mark.parametrize("suffix", ["csv.gz", "parquet", "xlsx"])
def test_files_cut_short_are_refused(suffix, hourly, tmp_path):
    path, frame = tmp_path / f"a.{suffix}", pd.DataFrame(hourly, columns=["time", "count"])
    {"csv.gz": frame.to_csv, "parquet": frame.to_parquet, "xlsx": frame.to_excel}[suffix](path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match=r"damaged|cut short"):
        kj.read(path)


FRAMES = {
    "columns": lambda f: f,
    "index": lambda f: f.set_index("time"),
    "text": lambda f: f.astype(str),
    "zoned": lambda f: f.assign(time=f.time.dt.tz_localize("America/Chicago")),
    "objects": lambda f: f.assign(date=f.time.dt.date, time=f.time.dt.time),
    "durations": lambda f: f.assign(
        date=f.time.dt.normalize(), time=f.time - f.time.dt.normalize()
    ),
    "hour": lambda f: f.assign(hour=f.time.dt.hour, time=f.time.dt.normalize(), site="A"),
    "nullable": lambda f: f.astype({"count": "Int32"}).assign(site=pd.Categorical(["A"] * 72)),
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames_and_parquet(name, hourly, check, tmp_path):
    frame = FRAMES[name](pd.DataFrame(hourly, columns=["time", "count"]))
    check(kj.read(frame))
    frame.to_parquet(tmp_path / "a.parquet")
    check(kj.read(tmp_path / "a.parquet"))


def save_workbook(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "cells",
    [
        lambda t: [None, t.to_pydatetime() - timedelta(milliseconds=3)],
        lambda t: [t.date(), time(t.hour)],
        lambda t: [t.date(), timedelta(hours=t.hour + 1)],
    ],
)
def test_workbook_cells(cells, hourly, check, tmp_path):
    rows = [["Survey"], [], ["Date", "Time", "Count"], *([*cells(t), int(n)] for t, n in hourly)]
    sheets = {"Notes": [["Read me"], ["Version", 2]], "Data": rows}
    check(kj.read(save_workbook(tmp_path / "a.xlsx", sheets)))


def test_sheets_of_one_kind_need_a_choice(hourly, check, tmp_path):
    north, south = ([["Time", "Count"], *([t, int(n) * k] for t, n in hourly)] for k in (2, 1))
    path = save_workbook(tmp_path / "a.xlsx", {"North": north, "South": south})
    with pytest.raises(ValueError, match=r"'North', 'South'.*--sheet"):
        kj.read(path)
    check(kj.read(path, sheet="south"))
    check(kj.read(path, sheet=1))


@pytest.mark.parametrize(
    ("cells", "total"),
    [(["1,200", "30"], 1230), (["1.200,5", "3"], 1203.5), (["1 200", "１２"], 1212)],
)
def test_spellings_of_numbers(cells, total, write):
    assert kj.read(write(["time;count", f"07:00;{cells[0]}", f"08:00;{cells[1]}"])).n == total


def test_a_point_that_may_mark_thousands_needs_a_choice(write):
    path = write(["time;count", "07:00;1.200", "08:00;30"])
    with pytest.raises(ValueError, match="--decimal"):
        kj.read(path)
    assert kj.read(path, decimal=",").n == 1230


def test_a_stream_is_refused_with_what_to_give(write, plain, check):
    path = write(plain)
    text = io.StringIO(path.read_text())
    with path.open() as file:
        for source in [text, io.BytesIO(path.read_bytes()), file, [text, text]]:
            with pytest.raises(ValueError, match=r"open stream .* Give the file's path"):
                kj.read(source)
    check(kj.read(pd.read_csv(text)))


def test_a_stray_quote_does_not_swallow_rows(write, plain):
    with pytest.raises(ValueError, match="Line 10 has a quote"):
        kj.read(write([*plain[:9], '"' + plain[9], *plain[10:]]))


@pytest.mark.parametrize("spelling", ["%F %T", "%m/%d/%Y %I:%M:%S %p"])
def test_streamed_text_keeps_every_row_and_line_number(spelling, write, monkeypatch, left_out):
    monkeypatch.setattr(blocks, "HEAD_BYTES", 4096)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 8192)
    stamps = pd.date_range("2024-03-01", periods=3000, freq="437s")
    stamps += pd.to_timedelta(np.random.default_rng(0).integers(0, 400, 3000), "s")
    lines = ["time,note", *(f'{t:{spelling}},"a"' for t in stamps)]
    lines[500] = lines[500].replace('"a"', '"a\nb"')
    lines[1000:1000] = [""]
    lines[2000:2000] = ["soon,a", ",a"]
    with pytest.warns(kj.DataWarning, match="soon"):
        data = kj.read(write(lines))
    np.testing.assert_array_equal(data.values, stamps)
    assert left_out(data) == {
        "blank": [[1002, 1002]],
        "unreadable time": [[2002, 2002]],
        "no time": [[2003, 2003]],
    }


@pytest.mark.parametrize(
    ("header", "spelling", "keywords"),
    [
        ("time", "%F %T", {}),
        ("time", "%F %T", {"time": "time"}),
        ("seen", "%d/%m/%Y %H:%M", {}),
        ("date,time", "%F,%H:%M", {}),
    ],
)
def test_times_that_begin_after_the_head(
    header, spelling, keywords, write, hourly, check, left_out, monkeypatch
):
    monkeypatch.setattr(blocks, "HEAD_BYTES", 400)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 100)
    untimed = ["," * header.count(",") + ",17,"] * 200
    timed = [f"{start:{spelling}},{count}," for start, count in hourly]
    with pytest.warns(kj.DataWarning, match=r"200 rows, no time \(lines 2-"):
        data = kj.read(write([f"{header},count,note", *untimed, *timed]), **keywords)
    check(data)
    assert list(left_out(data)) == ["no time"]


def test_a_table_whose_times_begin_after_the_head_or_never(hourly, check, monkeypatch):
    monkeypatch.setattr(frames, "_HEAD_ROWS", 50)
    frame = pd.DataFrame([(pd.NaT, 17)] * 200 + hourly, columns=["time", "count"])
    with pytest.warns(kj.DataWarning, match="200 rows, no time"):
        check(kj.read(frame))
    with pytest.raises(ValueError, match="No column of times"):
        kj.read(frame[:200])


@pytest.mark.parametrize("group", [70, 1000])
def test_streamed_parquet_keeps_every_row(group, tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "BATCH_CELLS", 200)
    seconds = np.random.default_rng(0).integers(0, 86400 * 3, 1000)
    frame = pd.DataFrame({"time": pd.to_datetime(seconds + 1_710_374_400, unit="s")})
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=group)
    np.testing.assert_array_equal(kj.read(tmp_path / "a.parquet").values, frame.time)
    np.testing.assert_array_equal(kj.read(frame).values, frame.time)


def test_only_text_cells_can_hold_a_thousands_point(tmp_path):
    def book(cell):
        rows = [["Time", "Count"], [time(7), cell], [time(8), 30]]
        return save_workbook(tmp_path / "a.xlsx", {"Data": rows})

    assert kj.read(book(1.125)).n == 31.125
    with pytest.raises(ValueError, match="--decimal"):
        kj.read(book("1.125"))


def records(frame):
    return frame.assign(time=frame.time.astype(str)).to_dict("records")


JSONS = {
    "records": lambda f: json.dumps(records(f), indent=1),
    "lines": lambda f: f.to_json(orient="records", lines=True, date_format="iso"),
    "wrapped": lambda f: json.dumps({"ok": True, "tags": ["a"], "result": {"rows": records(f)}}),
    "nested": lambda f: json.dumps([{"at": [5.1, 52.2], "properties": r} for r in records(f)]),
    "lists": lambda f: json.dumps({"site": 7, "hourly": f.astype({"time": str}).to_dict("list")}),
    "columns": lambda f: f.to_json(date_format="iso"),
    "index": lambda f: f.to_json(orient="index", date_format="iso"),
    "by time": lambda f: f.set_index("time")["car"].to_json(date_format="iso"),
    "records by time": lambda f: f.set_index("time").to_json(orient="index", date_format="iso"),
    "split": lambda f: f.to_json(orient="split", date_format="iso"),
    "rows": lambda f: f.to_json(orient="values", date_format="iso"),
}


@pytest.mark.parametrize("name", JSONS)
def test_json(name, write, hourly, check):
    text = JSONS[name](pd.DataFrame(hourly, columns=["time", "car"]))
    check(kj.read(write(text, "a.json", "utf-16" if name == "lines" else "utf-8-sig")))


def test_json_that_is_not_one_table_says_why(write, hourly, check):
    rows = records(pd.DataFrame(hourly, columns=["time", "car"]))
    sites = [{"site": "A", "values": rows}]
    for text, message in [
        (json.dumps(rows)[:-9], "cut short"),
        ("[]", "no data rows"),
        (json.dumps({"north": rows, "south": rows}), "'north', 'south' hold tables of one kind"),
        (json.dumps(sites), "record_path='values'"),
        ("<html><table>", "HTML or XML"),
    ]:
        with pytest.raises(ValueError, match=message):
            kj.read(write(text))
    check(kj.read(pd.json_normalize(sites, record_path="values", meta=["site"])))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, lambda f: pl.from_pandas(f).lazy()])
@pytest.mark.parametrize("name", ["columns", "text", "zoned", "objects", "durations", "nullable"])
def test_polars_and_pyarrow_tables(name, convert, hourly, check, monkeypatch):
    monkeypatch.setattr(frames, "BATCH_CELLS", 150)
    check(kj.read(convert(FRAMES[name](pd.DataFrame(hourly, columns=["time", "count"])))))


def save_ods(path, rows):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Data">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return path


def test_an_ods_workbook(hourly, check, tmp_path):
    def cell(kind, attribute, value):
        return f'<table:table-cell office:value-type="{kind}" office:{attribute}="{value}"/>'

    header = "".join(cell("string", "string-value", name) for name in ("Date", "Time", "Count"))
    rows = [
        cell("date", "date-value", t.date())
        + cell("time", "time-value", f"PT{t.hour + 1:02d}H00M00S")
        + cell("float", "value", n)
        for t, n in hourly
    ]
    check(kj.read(save_ods(tmp_path / "a.ods", [header, *rows])))


def test_an_xls_workbook(tmp_path):
    # Two days of hourly rows under a title, in date and time cells, with counts of 10 to 57.
    path = Path(__file__).with_name("two_days.xls")
    data = kj.read(path)
    np.testing.assert_array_equal(data.counts, np.arange(10, 58).reshape(2, 24))
    assert str(data.dates[0]) == "2024-03-14"
    (tmp_path / "a.xls").write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged"):
        kj.read(tmp_path / "a.xls")
