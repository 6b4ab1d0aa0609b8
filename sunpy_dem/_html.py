"""Notebook summaries."""

import base64
import html


def html_summary(title: str, rows: dict[str, str], png: bytes | None = None) -> str:
    """A table, beside a picture if there is one. All text is escaped, as much of it comes from headers."""
    cells = "".join(
        f'<tr><th>{html.escape(key)}</th><td style="text-align: left">{html.escape(value)}</td></tr>'
        for key, value in rows.items()
    )
    picture = f'<img alt="Preview" src="data:image/png;base64,{base64.b64encode(png).decode()}">' if png else ""
    table = f'<table style="max-width: 40em"><caption>{html.escape(title)}</caption>{cells}</table>'
    return f'<div style="display: flex; flex-wrap: wrap; gap: 1em; align-items: start">{table}{picture}</div>'
