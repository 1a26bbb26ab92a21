"""Small files made on the spot."""

import io

import openpyxl

from vbflex.tables import Upload


def upload(text, name="table.csv"):
    return Upload(name, text if isinstance(text, bytes) else text.encode())


def workbook(*sheets, edit=None):
    """An XLSX file with one list of rows for each sheet."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
