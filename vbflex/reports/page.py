"""A report as one HTML file that needs nothing else."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass

from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from vbflex.reports.charts import as_svg
from vbflex.reports.table import Table, cell_text


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    chart: Figure | None = None
    table: Table | None = None


def render_page(title: str, summary: Sequence[str], sections: Sequence[Section]) -> bytes:
    environment = Environment(loader=PackageLoader("vbflex.reports"), autoescape=True, trim_blocks=True)
    environment.filters["cell"] = cell_text
    environment.filters["data_url"] = lambda chart: (
        f"data:image/svg+xml;base64,{base64.b64encode(as_svg(chart)).decode()}"
    )
    return (
        environment.get_template("report.html")
        .render(title=title, summary=summary, sections=sections)
        .encode()
    )
