"""A text file as Windows and spreadsheets save it again."""

import csv
import io
import re

from tests.tables.samples import workbook

_DECIMAL = re.compile(r"\s*-?\d+[.,]\d+\s*")
WAYS = ("as downloaded", "windows-1252", "utf-16", "spanish csv", "english csv", "xlsx")


def resaved(text, delimiter, way):
    rows = list(csv.reader(io.StringIO(text), delimiter=delimiter))
    if way == "xlsx":
        numbers = [[float(c.replace(",", ".")) if _DECIMAL.fullmatch(c) else c for c in row] for row in rows]
        return workbook(numbers)
    if way.endswith("csv"):
        separator, mark = ";," if way == "spanish csv" else ",."
        width, saved = max(map(len, rows)), io.StringIO()
        for row in rows:
            cells = [re.sub("[.,]", mark, cell.strip()) if _DECIMAL.fullmatch(cell) else cell for cell in row]
            csv.writer(saved, delimiter=separator).writerow(cells + [""] * (width - len(row)))
        return saved.getvalue().encode("utf-8-sig")
    return text.encode("utf-8" if way == "as downloaded" else way)
