"""One counter among many: its daily totals, its average day and its headline."""

from matplotlib import figure

from kjbayes.report import years
from kjbayes.report.day import DayPlot, WeekdayPlot
from kjbayes.report.headline import CountedDay
from kjbayes.report.page import Card, Figure
from kjbayes.report.volumes import CounterVolumes
from kjbayes.report.wording import joined


def counter_card(
    name: str, plot: DayPlot, volumes: CounterVolumes | None, weekday: WeekdayPlot | None = None
) -> Card:
    """The picture of the average day is the `weekday`'s if that is given, and else the `plot`."""
    line = ""
    if volumes is not None and volumes.is_by_year:
        line = years.headline_line(volumes, plot.noun)
    if not line:
        day = CountedDay.of(plot.data)
        line = f"{plot.data.n:,.0f} in all" if day is None else day.line(plot.noun)
    lines = [line]
    if weekday is None and plot.peaks is not None:
        lines.append(f"Peaks: {plot.peaks_in_words(intervals=False)}")
    elif weekday is not None and weekday.peak_hours:
        basis = ", without suspect days" if weekday.omits_suspect else ""
        times = joined(hour.times for hour in weekday.peak_hours)
        lines.append(f"Weekday peak hours{basis}: {times}")
    picture = _picture(name, plot, volumes, weekday) if plot.data.n else None
    verdict = "" if volumes is None else volumes.daily.verdict()
    return Card(name, lines, figure=picture, flag=verdict)


def _picture(
    name: str, plot: DayPlot, volumes: CounterVolumes | None, weekday: WeekdayPlot | None
) -> Figure:
    if volumes is None or not volumes.daily.can_be_plotted:
        return plot.small_figure(name)
    canvas = figure.Figure(figsize=(3.6, 3.3), layout="constrained")
    above, below = canvas.subplots(2, height_ratios=(3, 2))
    volumes.daily.draw_small(above, plot.noun)
    (weekday or plot).draw_small(below)
    below.set_ylabel("an hour")
    return Figure.of(canvas, f"The daily totals and the average day of {name}")
