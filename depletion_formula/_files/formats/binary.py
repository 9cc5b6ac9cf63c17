"""The records of .xlsb and .xls workbooks, each a kind, a length and a body."""

import struct
from collections.abc import Collection, Iterator

import numpy as np

from ..cells import SPREADSHEET_ERRORS
from .marks import CellPosition, SpecialCells, check_sheet_extent, find_percent_styles


def _error_text(code: int) -> str:
    return SPREADSHEET_ERRORS.get(code, "#ERROR!")


def _iter_xlsb_records(data: bytes) -> Iterator[tuple[int, bytes]]:
    position = 0
    while position < len(data):
        kind, position = _read_varint(data, position)
        length, position = _read_varint(data, position)
        yield kind, data[position : position + length]
        position += length


def _read_varint(data: bytes, position: int) -> tuple[int, int]:
    value = 0
    for shift, byte in enumerate(data[position : position + 4]):
        value |= (byte & 127) << 7 * shift
        if byte < 128:
            return value, position + shift + 1
    return value, position + 4


def read_xlsb_sheet_links(book: bytes) -> dict[str, str]:
    """Give the link to each sheet's part, by the sheet's name."""
    links = {}
    for body in (body for kind, body in _iter_xlsb_records(book) if kind == 156):
        end = 12 + 2 * int.from_bytes(body[8:12], "little")
        link, name = (t.decode("utf-16-le", "replace") for t in (body[12:end], body[end + 4 :]))
        links[name] = link
    return links


def read_xlsb_percent_styles(styles: bytes) -> set[int]:
    """Return the cell styles that show a percentage, from the workbook's styles part."""
    format_ids, custom_formats, in_cell_styles = [], {}, False
    for kind, body in _iter_xlsb_records(styles):
        if kind == 44:  # BrtFmt: a custom number format
            format_id, length = struct.unpack_from("<HI", body)
            custom_formats[format_id] = body[6 : 6 + 2 * length].decode("utf-16-le", "replace")
        elif kind in (617, 618):  # BrtBeginCellXFs and BrtEndCellXFs
            in_cell_styles = kind == 617
        elif kind == 47 and in_cell_styles:  # BrtXF; named styles use the same record
            format_ids.append(int.from_bytes(body[2:4], "little"))
    return find_percent_styles(format_ids, custom_formats)


def scan_xlsb(sheet: bytes, percents: Collection[int]) -> SpecialCells:
    """Find a sheet's errors, merged cells and cells with a style in `percents`.

    A sheet that spans too many cells is refused.
    """
    marks, row, rows, width, filled = SpecialCells(), 0, 0, 0, 0
    first = 0
    for kind, body in _iter_xlsb_records(sheet):
        if 12 <= kind <= 18:
            # A short record leaves out its column, which is the one after the previous cell's.
            kind, body = kind - 11, struct.pack("<I", first + 1) + body
        first = int.from_bytes(body[:4], "little")
        if kind == 0:  # a row
            row = first
        elif 2 <= kind <= 11:  # a cell with a value
            rows, width, filled = max(rows, row + 1), max(width, first + 1), filled + 1
            if kind in (3, 11):  # an error, as typed or from a formula
                marks.errors[row, first] = _error_text(*struct.unpack_from("B", body, 8))
            elif int.from_bytes(body[4:7], "little") in percents:
                marks.percents.append((row, first))
        elif kind == 176:
            top, bottom, left, right = struct.unpack_from("<4I", body)
            marks.merged_ranges.append(((top, left), (bottom, right)))
    check_sheet_extent(rows, width, filled)
    return marks


def scan_xls(content: bytes) -> list[SpecialCells]:
    """Find the errors and percentages of each sheet, in the workbook's order."""
    data, sheets = _extract_xls_stream(content), []
    percents = _read_xls_percent_styles(data)
    for offset in (body[:4] for kind, body in _iter_xls_records(data, 0) if kind == 0x85):
        sheets.append(marks := SpecialCells())
        for kind, body in _iter_xls_records(data, int.from_bytes(offset, "little")):
            if kind == 0x205 and body[7:8] == b"\1":  # as typed
                marks.errors[struct.unpack_from("<2H", body)] = _error_text(body[6])
            elif kind == 6 and body[6:7] + body[12:14] == b"\2\xff\xff":  # from a formula
                marks.errors[struct.unpack_from("<2H", body)] = _error_text(body[8])
            elif percents:
                cells = _iter_xls_number_cells(kind, body)
                marks.percents += [place for place, style in cells if style in percents]
    return sheets


def _read_xls_percent_styles(data: bytes) -> set[int]:
    """Return the cell styles that show a percentage."""
    format_ids, custom_formats, is_excel_97 = [], {}, data[4:6] == b"\0\6"
    for kind, body in _iter_xls_records(data, 0):
        if kind == 0xE0:  # XF: a cell style
            format_ids.append(int.from_bytes(body[2:4], "little"))
        elif kind == 0x41E:  # FORMAT: a custom number format
            if is_excel_97:  # a flag says whether each character has one byte or two
                wide = int.from_bytes(body[4:5], "little") & 1
                code = body[5:].decode("utf-16-le" if wide else "latin-1", "replace")
            else:
                code = body[3:].decode("latin-1")
            custom_formats[int.from_bytes(body[:2], "little")] = code
    return find_percent_styles(format_ids, custom_formats)


def _iter_xls_number_cells(kind: int, body: bytes) -> Iterator[tuple[CellPosition, int]]:
    """Yield the place and the style of each number that a record may hold."""
    if kind in (0x203, 0x27E, 6):  # NUMBER, RK and FORMULA each hold one cell
        row, column, style = struct.unpack_from("<3H", body)
        yield (row, column), style
    elif kind == 0xBD:  # MULRK holds several cells that are side by side
        row, first = struct.unpack_from("<2H", body)
        for column, (style,) in enumerate(struct.iter_unpack("<H4x", body[4:-2]), first):
            yield (row, column), style


def _iter_xls_records(data: bytes, position: int) -> Iterator[tuple[int, bytes]]:
    """Walk the records of the workbook's head, or of one sheet."""
    start = position
    while position + 4 <= len(data):
        kind, length = struct.unpack_from("<2H", data, position)
        # Stop at the end, or at an embedded chart, whose numbers look like the sheet's cells.
        if kind == 10 or (kind == 0x809 and position > start):
            return
        yield kind, data[position + 4 : position + 4 + length]
        position += 4 + length


def _extract_xls_stream(content: bytes) -> bytes:
    """Take the workbook out of its compound file, where it lies in a chain of sectors."""
    (shift,) = struct.unpack_from("<H", content, 30)
    directory, _, least, small_table, _, more = struct.unpack_from("<6I", content, 48)
    size = 1 << min(shift, 12)
    sectors = content[size:]

    def chain(data: bytes, table: bytes, sector: int, size: int) -> bytes:
        following, pieces = np.frombuffer(table, "<u4", len(table) // 4), {}
        while sector < len(following) and sector not in pieces:
            pieces[sector] = data[sector * size : (sector + 1) * size]
            sector = int(following[sector])
        return b"".join(pieces.values())

    # The table of what follows each sector is itself in sectors, listed from the header on.
    listed, count = bytearray(content[76:512]), len(sectors) // size + 1
    while more < count and len(listed) < 4 * count:
        listed += sectors[more * size : (more + 1) * size - 4]
        (more,) = struct.unpack_from("<I", sectors, (more + 1) * size - 4)
    places = [place for (place,) in struct.iter_unpack("<I", listed)][:count]
    table = b"".join(sectors[place * size : (place + 1) * size] for place in places)
    entries = list(struct.iter_unpack("<64sH50xII4x", chain(sectors, table, directory, size)))
    streams = {name[: max(n - 2, 0)].lower(): rest for name, n, *rest in reversed(entries)}
    for name in ("workbook", "book"):
        start, length = streams.get(name.encode("utf-16-le"), (0, 0))
        if length >= max(least, 1):
            return chain(sectors, table, start, size)
        if length:  # short streams share the first entry's, in sectors of 64 bytes
            shared, small = (chain(sectors, table, s, size) for s in (entries[0][2], small_table))
            return chain(shared, small, start, 64)
    return b""
