"""Summaries for the terminal and for notebooks."""

import base64
import html
from abc import ABC, abstractmethod


def html_summary(title: str, rows: dict[str, str], png: bytes | None = None) -> str:
    """A table, beside a picture if there is one. All text is escaped, as much of it comes from headers."""
    cells = "".join(
        f'<tr><th>{html.escape(key)}</th><td style="text-align: left">{html.escape(value)}</td></tr>'
        for key, value in rows.items()
    )
    picture = f'<img alt="Preview" src="data:image/png;base64,{base64.b64encode(png).decode()}">' if png else ""
    table = f'<table style="max-width: 40em"><caption>{html.escape(title)}</caption>{cells}</table>'
    return f'<div style="display: flex; flex-wrap: wrap; gap: 1em; align-items: start">{table}{picture}</div>'


class Summarised(ABC):
    @abstractmethod
    def _summary(self) -> dict[str, str]: ...

    def __repr__(self) -> str:
        return "\n  ".join([type(self).__name__, *(f"{key}: {value}" for key, value in self._summary().items())])

    def _repr_html_(self) -> str:
        return html_summary(type(self).__name__, self._summary())
