"""statsmodels' tables, laid out for 80 columns and escaped in every export."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .text import printable

WIDTH = 78
_ROWS_A_PAGE = 46  # of LaTeX's small type, in an article
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # After a line break these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
# pdfLaTeX has no Greek letters in text.
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_MATH = dict(enumerate(_GREEK.split(), ord("α"))) | {ord("≤"): "le", ord("≥"): "ge"}
_MATH |= {k - 32: x.title() for k, x in _MATH.items() if chr(k - 32) in "ΓΔΘΛΞΠΣΦΨΩ"}
_LATEX |= {chr(k): "o" if x == "o" else f"$\\{x}$" for k, x in _MATH.items()} | {"\u2212": "$-$"}
_LATEX["\u00d7"] = r"$\times$"
_NUMBER = re.compile(r"[-+]?(inf|\d+\.?\d*(e[-+]?\d+)?)\*{0,3}")  # with any stars

# Closing advice that names Python: an imperative, then an argument, a call or an attribute.
_HINT = re.compile(
    r"(?<=\.) (Use|Pass|Refit|See|Raise|Set|Fit) (?=.*(\w=|\w\(\)|\w_\w|\w\.\w|\w\[)).*"
)


def for_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text).replace("--", "-{}-")


def for_csv(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return "'" + text if risky else text


def without_hint(text: str) -> str:
    """Return a note for a reader who is not at the keyboard."""
    return _HINT.sub("", text)


def _wrap(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _pair(label: str, value: str, width: int) -> str:
    return label + value.rjust(max(width - len(label), len(value) + 1))


def _for_html(text: str) -> str:
    # The span keeps a notebook from reading a pair of dollar signs as mathematics.
    return html.escape(text).replace("$", "<span>$</span>")


def _paragraph(text: str, hints: bool) -> str:
    shown = _for_html(text if hints else without_hint(text))
    return f'<p style="max-width:48em;margin:0.3em 0;font-size:90%">{shown}</p>'


def _latex_paragraph(text: str) -> str:
    return rf"{{\small\noindent {for_latex(without_hint(text))}\par}}"


def _latex_row(row: Sequence[str]) -> str:
    cells = (re.sub(r"(^|\(|\{\[\}|, )-(?=\d|inf)", r"\1$-$", for_latex(x)) for x in row[1:])
    return " & ".join([for_latex(row[0]), *cells]) + r" \\"


class Table(SimpleTable):
    """Rows of text under a header, or, with no header, two columns of (label, value) pairs."""

    def __init__(
        self,
        rows: Sequence[Sequence[object]],
        header: Sequence[str] | None = None,
        title: str = "",
        key: Sequence[str] = (),
        rules: Sequence[int] = (),
    ) -> None:
        """A line is drawn above each row in `rules`. Such a table is as wide as it needs to be."""
        self.rules = list(rules)
        self.key = [printable(line) for line in key if line]  # the table's own last lines
        self.body = [[printable(cell) for cell in row] for row in rows]
        self.header, self.caption = list(map(printable, header or [])), printable(title)
        values, stubs = [row[1:] for row in self.body], [row[0] for row in self.body]
        super().__init__(values, self.header[1:] or None, stubs, title=self.caption)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.body, self.header, self.caption, self.key, self.rules)

    @property
    def _all_rows(self) -> list[list[str]]:
        return [self.header, *self.body] if self.header else self.body

    def _pair_lines(self) -> list[str]:
        lines = []
        for row in self.body:
            left, right = _pair(row[0], row[1], 39), _pair(row[2], row[3], 36)
            if len(left) == 39 and len(right) == 36:
                lines.append(f"{left}   {right}".rstrip())
            else:
                lines += [*_wrap(left, "  "), *_wrap(right.rjust(WIDTH))]
        return lines

    @property
    def _widths(self) -> list[int]:
        return [max(map(len, column)) + 1 for column in zip(*self._all_rows, strict=True)]

    @property
    def _width(self) -> int:
        return max(WIDTH, sum(self._widths) + len(self.header)) if self.rules else WIDTH

    def _column_lines(self) -> list[str]:
        widths, whole = self._widths, self._width
        padding = max(whole - sum(widths), 0) // len(widths)
        widths = [width + min(padding, 5) for width in widths[1:]]
        room, lines = whole - sum(widths), []
        for place, (name, *cells) in enumerate(self._all_rows, -1):
            lines += ["-" * whole] * (place in (self.rules or [0]))
            numbers = "".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
            if len(name) > room:  # a long name gets lines of its own, and loses nothing
                lines += [name[start : start + WIDTH] for start in range(0, len(name), WIDTH)]
                name = ""
            lines.append((name.ljust(room) + numbers).rstrip())
        return lines

    def as_text(self, **_: Any) -> str:
        width = self._width
        title = [self.caption.center(width).rstrip()] if self.caption else []
        key = [line for text in self.key for line in _wrap(text)]
        body = self._column_lines() if self.header else self._pair_lines()
        lines = [*body, *["-" * width] * bool(key), *key]
        return "\n".join([*title, "=" * width, *lines, "=" * width])

    def as_html(self, hints: bool = False, **_: Any) -> str:
        def line(row: list[str], headings: tuple[int, ...] | range) -> str:
            cells = []
            for i, cell in enumerate(row):
                tag = "th" if i in headings else "td"
                side = "left" if i == 0 or (i == 2 and not self.header) else "right"
                cells.append(f'<{tag} style="text-align:{side}">{_for_html(cell)}</{tag}>')
            return f"<tr>{''.join(cells)}</tr>"

        parts = ['<table class="simpletable" style="border-spacing:0.8em 0.1em;margin-bottom:1em">']
        if self.caption:
            parts.append(f"<caption>{_for_html(self.caption)}</caption>")
        if self.header:
            parts.append(line(self.header, range(len(self.header))))
        parts += [line(row, (0,) if self.header else (0, 2)) for row in self.body]
        key = [_paragraph(text, hints) for text in self.key]
        return "\n".join([*parts, "</table>", *key])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """A long table comes in parts, so that pages can break between them with no package."""
        side = "c" if self.rules else "r"  # an estimate stands over the middle of its interval
        columns = "l" + side * (len(self.header) - 1) if self.header else "lrlr"
        rules, parts = self.rules or [0] * bool(self.header), list[list[str]]()
        most = _ROWS_A_PAGE - 4 if len(self.body) > _ROWS_A_PAGE else math.inf
        top = [rf"\begin{{tabular}}{{{columns}}}", r"\hline"]
        top += map(_latex_row, self._all_rows[: rules[0] + 1] if rules else [])
        for place, row in list(enumerate(self.body))[rules[0] if rules else 0 :]:
            if not parts or (len(parts[-1]) >= most and row[0]):
                parts.append([*top, r"\hline"] if rules else list(top))
            elif place in rules:
                parts[-1].append(r"\hline")
            parts[-1].append(_latex_row(row))
        caption = rf"\textbf{{{for_latex(self.caption)}}}\par\nopagebreak\smallskip"
        lines = [caption] if self.caption else []
        for part in parts:
            lines += [*part, r"\hline", r"\end{tabular}"]
            if part is not parts[-1]:
                lines.append(r"\par\medskip")
        lines = [r"\begin{center}\small", *lines, r"\end{center}"] if center else lines
        return "\n".join([*lines, *map(_latex_paragraph, self.key)])

    def as_csv(self, **_: Any) -> str:
        key = [[without_hint(text)] for text in self.key]
        return _csv([*[[self.caption]] * bool(self.caption), *self._all_rows, *key])


def _csv(rows: Sequence[Sequence[str]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(for_csv, row) for row in rows])
    return out.getvalue()


class Report(Summary):
    """A statsmodels `Summary` of tables and numbered notes."""

    def __init__(self, tables: list[Table], notes: Sequence[str], closing: str = "") -> None:
        super().__init__()
        self.tables = tables
        numbered = [f"[{i}] {printable(note)}" for i, note in enumerate(notes, start=1)]
        self.extra_txt = (
            "\n".join(["Notes:", *numbered, *[closing] * bool(closing)]) if notes else None
        )

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        first, *others = (table.as_text() for table in self.tables)
        rule = "=" * WIDTH + "\n"
        notes = [line for note in self._notes for line in _wrap(note, "    ")]
        parts = [first, *(table.removeprefix(rule) for table in others)]
        return "\n".join([*parts, "", *notes] if notes else parts)

    def _html(self, hints: bool) -> str:
        notes = [_paragraph(note, hints) for note in self._notes]
        return "\n".join([*(table.as_html(hints=hints) for table in self.tables), *notes])

    def as_html(self) -> str:
        return self._html(hints=False)

    def _repr_html_(self) -> str:
        return self._html(hints=True)

    def as_latex(self) -> str:
        notes = map(_latex_paragraph, self._notes)
        return "\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        notes = _csv([[without_hint(note)] for note in self._notes])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def __repr__(self) -> str:
        return self.as_text()
