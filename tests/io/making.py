"""Files made in memory."""

import io
import struct
import zipfile

import openpyxl

import depletion_formula as dpl

ERRORS = {"#DIV/0!": 7, "#REF!": 23, "#N/A": 42}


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


def style_of(place, formats):
    return list(formats).index(place) + 1 if place in formats else 0


def number_formats(formats):
    """Return each style's format number, and the codes of the custom formats."""
    codes = {164 + n: code for n, code in enumerate(formats.values()) if isinstance(code, str)}
    return [0, *(164 + n if 164 + n in codes else f for n, f in enumerate(formats.values()))], codes


def xlsb(cells, merge=None, formats=None):
    """Write the least that makes a binary workbook, from numbers and text by row and column.

    `formats` gives some cells a number format: a built-in one's number, or a code.
    """
    formats = formats or {}

    def record(kind, body=b""):
        head = [kind] if kind < 128 else [kind & 127 | 128, kind >> 7]
        return bytes([*head, len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    sheet = record(129) + record(148, bytes(16)) + record(145)
    for (row, column), value in cells.items():
        place = struct.pack("<II", column, style_of((row, column), formats))
        sheet += record(0, struct.pack("<I", row) + bytes(13))
        if value in ERRORS:
            sheet += record(3, place + bytes([ERRORS[value]]))
        elif isinstance(value, str):
            sheet += record(6, place + text(value))
        else:
            sheet += record(5, place + struct.pack("<d", value))
    merged = record(176, struct.pack("<4I", *merge)) if merge else b""
    book = record(156, bytes(8) + text("rId1") + text("log")) + record(144) + record(157, bytes(26))
    ids, codes = number_formats(formats)
    styles = record(615, struct.pack("<I", len(codes)))
    styles += b"".join(record(44, struct.pack("<H", n) + text(code)) for n, code in codes.items())
    # A named style comes first. Cells do not count it when they give their style's position.
    styles += record(616) + record(626, b"\1\0\0\0") + record(47, struct.pack("<2H12x", 0, 9))
    styles += record(627) + record(617, struct.pack("<I", len(ids)))
    styles += b"".join(record(47, struct.pack("<2H12x", 0, n)) for n in ids) + record(618)
    link = '<Relationships><Relationship Id="{}" Type="{}" Target="{}"/></Relationships>'
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    return zipped(
        {
            "_rels/.rels": link.format("rId1", kind + "officeDocument", "xl/workbook.bin"),
            "xl/workbook.bin": book + record(132),
            **({"xl/styles.bin": styles} if formats else {}),
            "xl/_rels/workbook.bin.rels": link.format(
                "rId1", kind + "worksheet", "worksheets/sheet1.bin"
            ),
            "xl/worksheets/sheet1.bin": sheet + record(146) + merged + record(130),
        }
    )


def placed(rows):
    return {(r, c): v for r, row in enumerate(rows) for c, v in enumerate(row) if v is not None}


def xls(cells, short=False, formats=None, more=b""):
    """Write the least that makes an Excel 97 workbook; its errors are those of formulas.

    A `short` one lies in the compound file's small sectors. `formats` is as for `xlsb`, and
    `more` is further records for the sheet.
    """
    formats = formats or {}

    def record(kind, body=b""):
        return struct.pack("<2H", kind, len(body)) + body

    def entry(name, kind, child, start, size):
        spelled = f"{name}\0".encode("utf-16-le")
        return struct.pack(
            "<64sH2B3i36xIQ", spelled, len(spelled), kind, 1, -1, -1, child, start, size
        )

    head = record(0x809, struct.pack("<2H12x", 0x600, 5))
    ids, codes = number_formats(formats)
    for number, code in codes.items():
        wide = not code.isascii()
        spelled = code.encode("utf-16-le" if wide else "ascii")
        head += record(0x41E, struct.pack("<2HB", number, len(code), wide) + spelled)
    head += b"".join(record(0xE0, struct.pack("<2H16x", 0, number)) for number in ids)
    sheet = record(0x85, struct.pack("<IHBB3s", len(head) + 19, 0, 3, 0, b"log"))
    stream = head + sheet + record(10)
    stream += record(0x809, struct.pack("<2H12x", 0x600, 16))
    for place, value in cells.items():
        at = struct.pack("<3H", *place, style_of(place, formats))
        if value in ERRORS:
            code = ERRORS[value]
            stream += record(6, at + struct.pack("<2H2xH6xH2B", 2, code, 0xFFFF, 2, 0x1C, code))
        elif isinstance(value, str):
            stream += record(0x204, at + struct.pack("<HB", len(value), 0) + value.encode())
        else:
            stream += record(0x203, at + struct.pack("<d", value))
    end, free = 0xFFFFFFFE, b"\xff"
    header = bytes.fromhex("d0cf11e0a1b11ae1") + bytes(16)
    header += struct.pack("<5H6x10I", 62, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, 2, 1, end, 0, 0)
    table = struct.pack("<11I", end - 1, end, end, *range(4, 11), end)
    small = struct.pack("<32I", *range(1, 32), end) if short else b""
    root, book = ((3, 4096), (0, 2048)) if short else ((end, 0), (3, 4096))
    directory = entry("Root Entry", 5, 1, *root) + entry("Workbook", 2, -1, *book)
    sectors = header.ljust(512, free) + table.ljust(512, free) + directory.ljust(512, b"\0")
    return sectors + small.ljust(512, free) + (stream + more + record(10)).ljust(4096, b"\0")


def ods_cell(value, more=""):
    if value is None:
        return "<table:table-cell/>"
    if value in ERRORS:  # saved with a value of 0, as some versions of LibreOffice do
        more += ' table:formula="of:=[.Z9]" office:value-type="float" office:value="0"'
    elif isinstance(value, str):
        more += ' office:value-type="string"'
    else:
        more += f' office:value-type="float" office:value="{value}"'
    return f"<table:table-cell {more}><text:p>{value}</text:p></table:table-cell>"


def ods(rows):
    """Write an OpenDocument sheet. A cell that starts with < is markup already."""
    body = ""
    for row in rows:
        cells = (cell if str(cell)[0] == "<" else ods_cell(cell) for cell in row)
        body += f"<table:table-row>{''.join(cells)}</table:table-row>"
    urn = "urn:oasis:names:tc:opendocument:xmlns"
    spaces = " ".join(f'xmlns:{name}="{urn}:{name}:1.0"' for name in ("office", "table", "text"))
    table = f'<office:spreadsheet><table:table table:name="log">{body}</table:table>'
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f"<office:document-content {spaces}><office:body>{table}"
            "</office:spreadsheet></office:body></office:document-content>",
        }
    )
