"""Files made in memory."""

import io
import struct
import zipfile

import openpyxl

import depletion_formula as dpl


def read(text, /, **options):
    return dpl.read(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)


def workbook(*sheets, merge=None, edit=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet(f"s{len(book.worksheets)}")
        for row in rows:
            sheet.append(row)
    for cells in (merge or "").split():
        sheet.merge_cells(cells)
    if edit:
        edit(sheet)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def zipped(parts):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def rewritten(book, change):
    """Change the markup of every part of a workbook."""
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        return zipped({name: change(archive.read(name)) for name in archive.namelist()})


def xlsb(cells):
    """Write the least that makes a binary workbook, from numbers and text by row and column."""

    def record(kind, body=b""):
        head = [kind] if kind < 128 else [kind & 127 | 128, kind >> 7]
        return bytes([*head, len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    sheet = record(129) + record(148, bytes(16)) + record(145)
    for (row, column), value in cells.items():
        place = struct.pack("<II", column, 0)
        sheet += record(0, struct.pack("<I", row) + bytes(13))
        sheet += (
            record(6, place + text(value))
            if isinstance(value, str)
            else record(5, place + struct.pack("<d", value))
        )
    book = record(156, bytes(8) + text("rId1") + text("log")) + record(144) + record(157, bytes(26))
    link = '<Relationships><Relationship Id="{}" Type="{}" Target="{}"/></Relationships>'
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    return zipped(
        {
            "_rels/.rels": link.format("rId1", kind + "officeDocument", "xl/workbook.bin"),
            "xl/workbook.bin": book + record(132),
            "xl/_rels/workbook.bin.rels": link.format(
                "rId1", kind + "worksheet", "worksheets/sheet1.bin"
            ),
            "xl/worksheets/sheet1.bin": sheet + record(146) + record(130),
        }
    )
