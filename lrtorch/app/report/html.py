"""The pieces of a self-contained HTML page. Every text that enters is escaped here."""

import base64
import io
import os
from collections.abc import Sequence
from html import escape
from urllib.parse import quote

from PIL import Image

from lrtorch.app.outputs.tables import Row, brief

_STYLE = """
body{font:15px/1.45 system-ui,sans-serif;color:#1c2430;background:#fff;max-width:1180px;
margin:2em auto;padding:0 1em}
h1{font-size:1.5em}h2{font-size:1.15em;margin-top:1.8em;border-bottom:1px solid #d8dde4}
table{border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{padding:.25em .8em;border-bottom:1px solid #e6e9ee;text-align:left;overflow-wrap:anywhere}
th{white-space:nowrap}.best{background:#e5f3e8;font-weight:600}.wide{overflow-x:auto}
.scores{display:flex;flex-wrap:wrap;gap:.5em;margin:0}.scores div{background:#f2f4f8;
padding:.4em .9em;border-radius:6px}dt{font-size:.8em;color:#566070}dd{margin:0;font-size:1.2em}
article{margin:1em 0}h3{font-size:1em;margin:0;overflow-wrap:anywhere}
article p{margin:0 0 .3em;color:#566070}figure{display:inline-block;margin:0 .4em .2em 0;
vertical-align:top}figcaption{font-size:.8em;color:#566070}img,video{display:block;max-width:100%}
svg{max-width:100%;height:auto}svg text{font-size:12px;fill:#39424f}pre{overflow-x:auto}
"""


def document(title: str, sections: Sequence[str]) -> str:
    policy = "default-src 'none'; img-src data:; media-src 'self' file:; style-src 'unsafe-inline'"
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>"
        f"<body><h1>{escape(title)}</h1>{''.join(sections)}</body></html>"
    )


def section(heading: str, *parts: str) -> str:
    return f"<h2>{escape(heading)}</h2>{''.join(parts)}" if any(parts) else ""


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def folded(summary: str, text: str) -> str:
    return f"<details><summary>{escape(summary)}</summary><pre>{escape(text)}</pre></details>"


def scores(values: Row) -> str:
    cards = (
        f"<div><dt>{escape(k)}</dt><dd>{escape(brief(v))}</dd></div>" for k, v in values.items()
    )
    return f'<dl class="scores">{"".join(cards)}</dl>' if values else ""


def table(rows: Sequence[Row], columns: Sequence[str], best: int | None = None) -> str:
    def line(number: int, row: Row) -> str:
        cells = "".join(f"<td>{escape(brief(row.get(key, '')))}</td>" for key in columns)
        return f'<tr class="best">{cells}</tr>' if number == best else f"<tr>{cells}</tr>"

    head = "".join(f"<th>{escape(key)}</th>" for key in columns)
    body = "".join(line(number, row) for number, row in enumerate(rows))
    return f'<div class="wide"><table><tr>{head}</tr>{body}</table></div>' if rows else ""


def video(name: str) -> str:
    player = (
        f'<video controls muted loop preload="metadata" src="{quote(os.fsencode(name))}"></video>'
    )
    return f"<figure>{player}<figcaption>{escape(name)}</figcaption></figure>"


def case(name: str, facts: str, panels: Sequence[tuple[str, Image.Image]]) -> str:
    figures = []
    for caption, picture in panels:
        encoded = io.BytesIO()
        picture.save(encoded, "JPEG", quality=80)
        source = "data:image/jpeg;base64," + base64.b64encode(encoded.getvalue()).decode()
        text = escape(caption)
        figures.append(
            f'<figure><img alt="{text}" src="{source}"><figcaption>{text}</figcaption></figure>'
        )
    return f"<article><h3>{escape(name)}</h3>{paragraph(facts)}{''.join(figures)}</article>"
