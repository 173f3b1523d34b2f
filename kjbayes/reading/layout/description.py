"""Begin the report with how the source was opened and which columns are used."""

from kjbayes.parsing.clock_text import DAY
from kjbayes.parsing.date_text import ORDER_NAMES
from kjbayes.parsing.local_clock import UTC_WARNING
from kjbayes.reading.layout.detection import TableLayout
from kjbayes.reading.options import Options
from kjbayes.reading.report import Report, listing
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.times.parsing import TimeColumns


def describe(table: SourceTable, layout: TableLayout, options: Options) -> Report:
    report = Report(facts=dict(table.details))
    _describe_source(report, table)

    times = layout.times
    time_columns = times.columns if times else ()
    angle_name = None if layout.angle is None else table.names[layout.angle]
    report.facts["columns"] = {
        "time": [table.names[k] for k in time_columns],
        "count": [table.names[k] for k in layout.counts],
        "angle": angle_name,
    }
    if times:
        _describe_times(report, table, times, options, layout.dated)
    kind, note = _describe_values(table, layout, options)
    report.facts["layout"] = kind
    report.notes.append(note)

    if layout.left_in_utc and layout.wide is None:
        report.warnings.append(UTC_WARNING)
    report.warnings += layout.warnings
    return report


def _describe_source(report: Report, table: SourceTable) -> None:
    details = table.details
    how = details["format"]
    if details.get("encoding"):
        how += f", {details['encoding']}"
    if "sheet" in details:
        how += f", sheet {details['sheet']!r}"
        if details["other_sheets"]:
            how += f"; not read: {listing(details['other_sheets'])}"
    if "source" in details:
        report.notes.append(f"source: {details['source']} ({how})")
    else:
        report.notes.append(f"source: {how}")

    empty_files = details.get("empty_files")
    if empty_files:
        report.warnings.append(f"Left out, as they have no data rows: {listing(empty_files, 4)}.")
    if "lists" in details:
        report.notes.append(f"not read: the lists under {listing(details['lists'])}")


def _describe_times(
    report: Report, table: SourceTable, times: TimeColumns, options: Options, dated: bool
) -> None:
    time_format = times.time_format or ORDER_NAMES.get(times.date_formats)
    if times.unit_seconds:
        time_format = "Excel day numbers" if times.unit_seconds == DAY else "epoch time"
    zone = None if options.timezone is None else str(options.timezone)
    report.facts["time_format"] = time_format
    report.facts["timezone"] = zone

    remarks = [remark for remark in (time_format, zone) if remark]
    if not dated:
        remarks.append("no dates")
    note = f"time: {table.listing(times.columns)}"
    if remarks:
        note += f" ({', '.join(remarks)})"
    report.notes.append(note)


def _describe_values(table: SourceTable, layout: TableLayout, options: Options) -> tuple[str, str]:
    """The name of the layout, and a note on its columns of angles or counts."""
    count_names = [table.names[k] for k in layout.counts]
    if layout.angle is not None:
        note = f"angle: {table.names[layout.angle]!r} in {options.unit}"
        if layout.counts:
            note += f", with counts in {table.listing(layout.counts)}"
        return "angles", note
    if layout.wide:
        span = f"{count_names[0]!r} to {count_names[-1]!r}"
        return "wide", f"count: {len(count_names)} columns, {span}"
    if layout.counts:
        note = "count: " + " + ".join(map(repr, count_names))
        if layout.count_reason:
            note += f" ({layout.count_reason})"
        return "long", note
    return "events", "count: none, so each row is one event"
