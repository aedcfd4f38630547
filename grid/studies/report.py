"""What every study hands back: tables with our figures beside the source's, charts, and notes on the differences."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from ...link.web.charts import render_page, render_table

Cell = str | float | None


@dataclass(frozen=True)
class Table:
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def text_rows(self) -> list[list[str]]:
        return [[_spelled(cell) for cell in row] for row in self.rows]


def _spelled(cell: Cell) -> str:
    if cell is None:
        return "-"
    return cell if isinstance(cell, str) else f"{cell:,.10g}"


@dataclass(frozen=True)
class StudyReport:
    title: str
    tables: Sequence[Table]
    notes: Sequence[str]
    charts_html: Sequence[str]

    def data(self) -> dict[str, object]:
        tables = [
            {"title": table.title, "rows": [dict(zip(table.headings, row, strict=True)) for row in table.rows]}
            for table in self.tables
        ]
        return {"version": 1, "title": self.title, "tables": tables, "notes": list(self.notes)}

    def html(self) -> str:
        tables = (
            f"<h2>{escape(each.title)}</h2>{render_table(each.headings, each.text_rows())}" for each in self.tables
        )
        notes = (f"<p>{escape(note)}</p>" for note in self.notes)
        return render_page(
            self.title, "\n".join([*tables, *self.charts_html, "<h2>Method and differences</h2>", *notes])
        )
