"""Text and HTML summaries."""

import html
import math
from collections.abc import Iterable, Sequence


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """A number with its noun: "1 peak", "3 peaks". Give ``plural`` where it is not the singular with an "s"."""
    if count == 1:
        return f"1 {singular}"
    return f"{count} {plural or singular + 's'}"


def table_html(title: str, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """A table for notebooks. All HTML of the package is made here, and every cell is escaped."""

    def line(tag: str, cells: Sequence[object]) -> str:
        style = "text-align:left;white-space:pre-wrap"
        return "<tr>" + "".join(f'<{tag} style="{style}">{html.escape(str(c))}</{tag}>' for c in cells) + "</tr>"

    caption = f'<caption style="text-align:left"><b>{html.escape(title)}</b></caption>'
    head = line("th", header) if header else ""
    return f"<table>{caption}{head}{''.join(line('td', row) for row in rows)}</table>"


def table_text(rows: Iterable[Sequence[object]]) -> str:
    """Left-aligned columns."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def with_error(value: complex, error: float) -> str:
    """``value ± error``, the value rounded at the second significant digit of the error."""
    if isinstance(value, complex):
        imaginary = _rounded(value.imag, error)
        sign = "" if imaginary.startswith("-") else "+"
        return f"({_rounded(value.real, error)}{sign}{imaginary}j) ± {error:.1e}"
    return f"{_rounded(value, error)} ± {error:.1e}"


def _rounded(value: float, error: float) -> str:
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.8g}"
    place = math.floor(math.log10(error)) - 1
    value = round(value, -place)
    if value == 0:
        return "0"
    digits = math.floor(math.log10(abs(value))) - place + 1
    return f"{value:#.{min(max(digits, 1), 17)}g}".replace(".e", "e").rstrip(".")
