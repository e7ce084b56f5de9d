"""This module finds the cells of a spreadsheet that hold errors such as #DIV/0!, which calamine reads as empty."""

import io
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from zipfile import ZipFile, is_zipfile

ErrorCells = Iterator[tuple[int, int, str]]
"""The row, the column and the text of each error. Rows and columns count from 0."""

_ERROR_BY_CODE = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
"""The errors that the binary formats, .xls and .xlsb, store as numbers."""
# The types of record in an .xlsb file.
_SHEET, _ROW, _ERROR_CELLS = 156, 0, (3, 11)
ERRORS = (*(error for error in _ERROR_BY_CODE.values() if error != "#N/A"), "#SPILL!", "#CALC!", "#ERROR!")
"""#N/A is left out, since it is how a spreadsheet says that a value is missing."""


def error_cells(path: Path, sheet: str) -> ErrorCells:
    """Yield the row, the column and the text of each error in a sheet. An unknown error is given as #ERROR!."""
    for row, column, text in _errors(path, sheet):
        yield row, column, text if text in (*ERRORS, "#N/A") else "#ERROR!"


def _errors(path: Path, sheet: str) -> ErrorCells:
    """Yield a sheet's errors as they are stored, from the reader for the workbook's format."""
    if path.suffix.lower() == ".xls" and not is_zipfile(path):
        yield from _in_xls(path, sheet)
        return
    with ZipFile(path) as archive:
        members = archive.namelist()
        if "content.xml" in members:
            yield from _in_ods(archive, sheet)
        elif "xl/workbook.bin" in members:
            yield from _in_xlsb(archive, sheet)
        else:
            yield from _in_xlsx(archive, sheet)


def _in_xls(path: Path, name: str) -> ErrorCells:
    """Yield the errors in the sheet `name` of an old, binary Excel workbook."""
    import xlrd

    with xlrd.open_workbook(str(path), on_demand=True, logfile=io.StringIO(), ignore_workbook_corruption=True) as book:
        sheet = book.sheet_by_name(name)
        for row in range(sheet.nrows):
            for column, cell_type in enumerate(sheet.row_types(row)):
                if cell_type == xlrd.XL_CELL_ERROR:
                    yield row, column, _ERROR_BY_CODE.get(sheet.cell_value(row, column), "")


def _attribute(element: ElementTree.Element, name: str, default: str = "") -> str:
    """Return an XML attribute, whatever its namespace."""
    return next((value for key, value in element.items() if key.rpartition("}")[2] == name), default)


def _member(archive: ZipFile, name: str) -> bytes:
    """Return a file of the archive. Some writers vary the case of the names, or use backslashes."""
    return archive.read({stored.lower().replace("\\", "/"): stored for stored in archive.namelist()}[name.lower()])


def _sheet(archive: ZipFile, book: str, link: str) -> bytes:
    """Return the content of the sheet that the workbook file `book` refers to by the relationship ID `link`."""
    links = ElementTree.fromstring(_member(archive, f"xl/_rels/{book}.rels"))
    target = next(relationship.attrib["Target"] for relationship in links if relationship.get("Id") == link)
    return _member(archive, "xl/" + target.lstrip("/").removeprefix("xl/"))


def _in_xlsx(archive: ZipFile, name: str) -> ErrorCells:
    """Yield the errors in the sheet `name` of an Excel workbook in XML."""
    sheets = ElementTree.fromstring(_member(archive, "xl/workbook.xml")).iterfind(".//{*}sheet")
    link = next(_attribute(sheet, "id") for sheet in sheets if sheet.get("name") == name)
    content = _sheet(archive, "workbook.xml", link)
    if b't="e"' not in content and b"t='e'" not in content:
        return
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 1)), 0
        for cell in element:
            letters = re.sub(r"\d", "", cell.get("r", "")).upper()
            column = sum((ord(letter) - 64) * 26**power for power, letter in enumerate(letters[::-1])) or column + 1
            if cell.get("t") == "e":
                yield row - 1, column - 1, cell.findtext("{*}v", "")
        element.clear()


def _in_ods(archive: ZipFile, name: str) -> ErrorCells:
    """Yield the errors in the sheet `name` of an OpenDocument workbook, which stores repeated rows and cells once."""
    content = archive.read("content.xml")
    if b'value-type="error"' not in content:
        return
    tables = ElementTree.fromstring(content).iterfind(".//{*}table")
    row = 0
    for line in next(table for table in tables if _attribute(table, "name") == name).iterfind(".//{*}table-row"):
        column, height = 0, int(_attribute(line, "number-rows-repeated", "1"))
        for cell in line:
            width = int(_attribute(cell, "number-columns-repeated", "1"))
            if any(key.endswith("}value-type") and value == "error" for key, value in cell.items()):
                text = cell.findtext("{*}p", "")
                yield from ((row + down, column + right, text) for down in range(height) for right in range(width))
            column += width
        row += height


def _in_xlsb(archive: ZipFile, name: str) -> ErrorCells:
    """Yield the errors in the sheet `name` of an .xlsb workbook."""
    for book_record, body in _records(_member(archive, "xl/workbook.bin")):
        if book_record == _SHEET:
            end = 12 + 2 * int.from_bytes(body[8:12], "little")
            if body[end + 4 :].decode("utf-16-le") != name:
                continue
            row = 0
            for sheet_record, cell in _records(_sheet(archive, "workbook.bin", body[12:end].decode("utf-16-le"))):
                if sheet_record == _ROW:
                    (row,) = struct.unpack_from("<I", cell)
                elif sheet_record in _ERROR_CELLS:
                    yield row, struct.unpack_from("<I", cell)[0], _ERROR_BY_CODE.get(cell[8], "")


def _records(content: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the body of each .xlsb record. It starts with its type and size, in seven bits a byte."""
    stream = io.BytesIO(content)

    def number() -> int:
        byte = stream.read(1)[0]
        return byte if byte < 128 else byte - 128 + 128 * number()

    while stream.tell() < len(content):
        yield number(), stream.read(number())
