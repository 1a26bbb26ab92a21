"""The one way in for every table that users bring: CSV, TSV, XLSX, JSON or Parquet, told apart by content.

COLUMNS = (
    Column("time", "time", required=True),
    Column("device_id", "text", required=True),
    Column("power_kw", "number", unit="kw", aliases=("potencia",)),
)

def check(table: Table) -> None:
    power = table.numbers("power_kw")
    table.reject(power < 0, "power_kw", lambda row: f"power_kw is {power[row]:g}, below zero.")

table = read_table("telemetry.csv", COLUMNS, series_by=("device_id",), check=check)
"""

from vbflex.tables.columns import Column
from vbflex.tables.instants import parse_time
from vbflex.tables.layout import Layout
from vbflex.tables.problems import Problem, TableError
from vbflex.tables.reading import read_table
from vbflex.tables.sources import Source, Upload, with_layout
from vbflex.tables.table import Table
from vbflex.tables.text import decode_text, spreadsheet_safe

__all__ = [
    "Column",
    "Layout",
    "Problem",
    "Source",
    "Table",
    "TableError",
    "Upload",
    "decode_text",
    "parse_time",
    "read_table",
    "spreadsheet_safe",
    "with_layout",
]
