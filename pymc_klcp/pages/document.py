"""The parts of a page. Each takes plain text, and escapes it."""

import base64
import io
import os
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..data.labels import text_of
from ..results.wording import counted

COULD_BE_SEEN = "What would be noticed"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 56rem;
  margin: 0 auto; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.25rem; margin-top: 2rem }
h3 { font-size: 1.05rem; margin: 0 }
section { border-left: 4px solid #e07b00; background: #faf7f2; padding: .6rem 1rem; margin: 1rem 0;
  break-inside: avoid }
section p { margin: .3rem 0 }
figure { margin: 1rem 0 }
img { width: 100%; height: auto }
figcaption, footer { color: #555; font-size: .875rem }
footer { margin-top: 2rem; border-top: 1px solid #ddd }
.table { overflow-x: auto }
table { border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .3rem .6rem; border-bottom: 1px solid #ddd;
  overflow-wrap: normal }
td { white-space: nowrap }
td.long { white-space: normal; min-width: 14rem; overflow-wrap: anywhere }
"""
_WIDE, _NARROW = (9.0, 120), (4.6, 170)  # inches, and dots per inch
_LONG = 40  # characters


def element(tag: str, text: Any) -> str:
    return f"<{tag}>{escape(text_of(text))}</{tag}>"


def card(title: str, paragraphs: Iterable[str]) -> str:
    return (
        f"<section>{element('h3', title)}{''.join(element('p', p) for p in paragraphs)}</section>"
    )


def table(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        text = element("td", value)
        return text.replace("<td>", '<td class="long">', len(text_of(value)) > _LONG)

    head = "".join(element("th", title) for title in titles)
    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    return f'<div class="table"><table><tr>{head}</tr>{body}</table></div>'


def picture(draw: Callable[[Figure], Any], caption: str) -> str:
    """Drawn twice, so that its text can be read on a phone. Pyplot never sees these figures."""
    images = []
    for width, dpi in (_WIDE, _NARROW):
        figure, buffer = Figure((width, 3), layout="constrained"), io.BytesIO()
        draw(figure)
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
        images.append(f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}")
    return (
        f'<figure><picture><source media="(max-width: 600px)" srcset="{images[1]}">'
        f'<img src="{images[0]}" alt="{escape(caption)}"></picture>'
        f"{element('figcaption', caption)}</figure>"
    )


def footer(alpha: float, noun: str) -> str:
    notes = [
        "“Expected” is what the model foresaw had nothing changed. The difference shows how much "
        "changed, and is no proof of a cause: anything else that happened at that time is in it.",
        "Where nothing changes, a false alarm may come about once in "
        f"{counted(round(1 / alpha), noun)}."
        if alpha
        else "No alarms were looked for.",
    ]
    return f"<footer>{''.join(element('p', note) for note in notes)}</footer>"


def write(path: str | os.PathLike, title: str, parts: Iterable[str]) -> None:
    head = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{element('title', title)}<style>{_STYLE}</style></head><body>"
    )
    text = "\n".join([head, element("h1", title), *parts, "</body></html>\n"])
    Path(path).expanduser().write_bytes(text.encode("utf-8", "replace"))
