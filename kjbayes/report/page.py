"""One HTML file from a list of sections. It loads nothing, runs nothing, and escapes all text."""

import base64
import io
import os
from collections.abc import Callable, Sequence
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple
from urllib.parse import quote

from matplotlib import figure

from kjbayes import __version__
from kjbayes.utils.alerts import without_repeats
from kjbayes.utils.files import write_bytes
from kjbayes.utils.tables import Table

# Should any text ever slip past the escaping, the browser still runs and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DOTS_PER_INCH = 120
# More columns than this do not fit a printed page.
_MOST_COLUMNS = 9


class Figure(NamedTuple):
    png: bytes
    caption: str

    @classmethod
    def drawn(
        cls,
        draw: Callable[[Any], object],
        caption: str,
        *,
        inches: tuple[float, float] = (9, 4.6),
        polar: bool = False,
    ) -> "Figure":
        """What ``draw(ax)`` puts on new axes. They bypass pyplot, and so need no screen."""
        canvas = figure.Figure(figsize=inches, layout="constrained")
        draw(canvas.add_subplot(polar=polar))
        return cls.of(canvas, caption)

    @classmethod
    def of(cls, canvas: figure.Figure, caption: str) -> "Figure":
        png = io.BytesIO()
        canvas.savefig(png, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        return cls(png.getvalue(), caption)


class Facts(NamedTuple):
    """Short statements, each beside its label."""

    rows: Sequence[tuple[str, str]]


class Heading(NamedTuple):
    text: str


class Note(NamedTuple):
    """Small print."""

    text: str


class Readout(NamedTuple):
    """A table of text, in which each cell's bracket goes under its figure."""

    table: Table


class Warnings(NamedTuple):
    """Each message says what to change. A table's note that repeats one is left out."""

    messages: Sequence[str]
    #: Plain paragraphs, for what does not affect the answers.
    quiet: bool = False


class Card(NamedTuple):
    """One entry of an index. `link` is the name of a file beside the page."""

    name: str
    lines: Sequence[str]
    warnings: Sequence[str] = ()
    figure: Figure | None = None
    link: str | None = None
    #: A few words that must catch the eye.
    flag: str = ""


class Cards(NamedTuple):
    cards: Sequence[Card]


#: A plain string is a paragraph.
type Part = str | Heading | Note | Facts | Table | Readout | Figure | Warnings | Cards


class Section(NamedTuple):
    heading: str
    parts: Sequence[Part]


def write_page(path: str | os.PathLike[str], title: str, sections: Sequence[Section]) -> None:
    parts = [part for section in sections for part in section.parts]
    warned = [text for part in parts if isinstance(part, Warnings) for text in part.messages]
    body = "\n".join(_section(section, warned) for section in sections)
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    page = f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title>
<style>
{style}</style>
</head>
<body>
<h1>{escape(title)}</h1>
{body}
<footer>Made by kjbayes {__version__}.</footer>
</body>
</html>
"""
    # A file's name may hold bytes that are no text in any encoding.
    write_bytes(path, page.encode(errors="backslashreplace"))


def _section(section: Section, warned: Sequence[str]) -> str:
    content = "\n".join(_html(part, warned) for part in section.parts)
    return f"<section>\n<h2>{escape(section.heading)}</h2>\n{content}\n</section>"


def _html(part: Part, warned: Sequence[str]) -> str:
    match part:
        case str():
            return f"<p>{escape(part)}</p>"
        case Heading(text):
            return f"<h3>{escape(text)}</h3>"
        case Note(text):
            return f'<p class="notes">{escape(text)}</p>'
        case Facts(rows):
            items = (f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in rows)
            return f"<dl>{''.join(items)}</dl>"
        case Table():
            return _table(part, warned)
        case Readout(table):
            return _table(table, warned, _stacked(table))
        case Figure(_, caption):
            return f"<figure>{_image(part)}<figcaption>{escape(caption)}</figcaption></figure>"
        case Warnings(messages, True):
            return "".join(f"<p>{escape(text)}</p>" for text in messages)
        case Warnings(messages):
            return _warnings(messages)
        case Cards(cards):
            return '<div class="cards">\n' + "\n".join(map(_card, cards)) + "\n</div>"
    raise TypeError(f"A report cannot show a {type(part).__name__}.")


def _stacked(table: Table) -> str:
    """A table with many columns goes on in further tables below, so that it fits the page."""
    pieces = []
    for first in range(0, max(len(table.columns), 1), _MOST_COLUMNS):
        piece = table.iloc[:, first : first + _MOST_COLUMNS]
        head = "".join(f"<th>{escape(str(name))}</th>" for name in piece)
        body = ""
        for label, texts in zip(piece.index, piece.to_numpy(), strict=True):
            cells = "".join(f"<td>{_two_lines(text)}</td>" for text in texts)
            body += f"<tr><th>{_two_lines(label)}</th>{cells}</tr>"
        pieces.append(
            f'<table class="readout"><thead><tr><th></th>{head}</tr></thead>'
            f"<tbody>{body}</tbody></table>"
        )
    return "".join(pieces)


def _two_lines(text: object) -> str:
    """A closing bracket goes in small print, which the style sheet puts on a second line."""
    escaped = escape(str(text))
    first, bracket, rest = escaped.rpartition(" (")
    if bracket and rest.endswith(")"):
        return f"{first} <small>({rest}</small>"
    return escaped


def _table(table: Table, warned: Sequence[str], grid: str = "") -> str:
    title = table.attrs.get("title", "")
    heading = f"<h3>{escape(title)}</h3>" if title else ""
    notes = " ".join(without_repeats(table.attrs.get("notes", []), warned))
    grid = grid or table.formatted().to_html(border=0, escape=True)
    return f'{heading}<div class="table">{grid}</div><p class="notes">{escape(notes)}</p>'


def _image(picture: Figure) -> str:
    encoded = base64.b64encode(picture.png).decode()
    return f'<img alt="{escape(picture.caption)}" src="data:image/png;base64,{encoded}">'


def _warnings(messages: Sequence[str]) -> str:
    return "".join(f'<p class="warning">{escape(text)}</p>' for text in messages)


def _card(card: Card) -> str:
    head = f"<h3>{escape(card.name)}</h3>"
    if card.figure is not None:
        head += _image(card.figure)
    if card.link is not None:
        head = f'<a href="{quote(card.link)}">{head}</a>'
    lines = f'<p class="flag">{escape(card.flag)}</p>' if card.flag else ""
    lines += "".join(f"<p>{escape(line)}</p>" for line in card.lines)
    warnings = _warnings(card.warnings)
    if card.link is not None and warnings:
        count = "1 warning" if len(card.warnings) == 1 else f"{len(card.warnings)} warnings"
        warnings = f"<details><summary>{count} for an analyst</summary>{warnings}</details>"
    return f"<article>{head}{lines}{warnings}</article>"
