"""Begin the report with how the source was opened and which columns are used."""

from kjbayes.parsing.clock_text import DAY
from kjbayes.parsing.date_text import ORDER_NAMES
from kjbayes.parsing.local_clock import UTC_WARNING
from kjbayes.reading.layout.detection import TableLayout
from kjbayes.reading.options import Options
from kjbayes.reading.report import Report, listing
from kjbayes.reading.sources.table import SourceTable


def describe(table: SourceTable, layout: TableLayout, options: Options) -> Report:
    details, times, names = table.details, layout.times, table.names
    report = Report(dict(details))
    parts = [details["format"], details.get("encoding")]
    if "sheet" in details:
        others = listing(details["other_sheets"])
        parts.append(f"sheet {details['sheet']!r}" + (f"; not read: {others}" if others else ""))
    source = ", ".join(filter(None, parts))
    report.notes.append(
        f"source: {details['source']} ({source})" if "source" in details else f"source: {source}"
    )
    if empty := details.get("empty_files"):
        report.warnings.append(f"Left out, as they have no data rows: {listing(empty, 4)}.")
    if "lists" in details:
        report.notes.append(f"not read: the lists under {listing(details['lists'])}")
    report.facts["columns"] = {
        "time": [names[k] for k in times.columns] if times else [],
        "count": [names[k] for k in layout.counts],
        "angle": None if layout.angle is None else names[layout.angle],
    }
    if times:
        form = times.time_format or ORDER_NAMES.get(times.date_formats)
        if times.unit_seconds:
            form = "Excel day numbers" if times.unit_seconds == DAY else "epoch time"
        zone = None if options.timezone is None else str(options.timezone)
        how = ", ".join(filter(None, [form, zone, "" if layout.dated else "no dates"]))
        report.notes.append(f"time: {table.listing(times.columns)}" + (f" ({how})" if how else ""))
        report.facts |= {"time_format": form, "timezone": zone}
    if layout.angle is not None:
        kind, used = "angles", f"angle: {names[layout.angle]!r} in {options.unit}"
        used += f", with counts in {table.listing(layout.counts)}" if layout.counts else ""
    elif layout.wide:
        first, last = names[layout.counts[0]], names[layout.counts[-1]]
        kind, used = "wide", f"count: {len(layout.counts)} columns, {first!r} to {last!r}"
    elif layout.counts:
        added = " + ".join(repr(names[k]) for k in layout.counts)
        kind, used = (
            "long",
            f"count: {added}" + (f" ({layout.count_reason})" if layout.count_reason else ""),
        )
    else:
        kind, used = "events", "count: none, so each row is one event"
    report.facts["layout"] = kind
    report.notes.append(used)
    if layout.left_in_utc and layout.wide is None:
        report.warnings.append(UTC_WARNING)
    report.warnings += layout.warnings
    return report
