"""What a workbook says of a sheet and calamine does not, whatever its format.

The records of .xlsb and .xls workbooks, each a kind, a length and a body.

What a workbook's own markup says, and calamine does not.

That is how far each sheet reaches, which must be known before it is laid out in memory;
and which cells are percents, errors, merged, or formulas that were never worked out.

Read a workbook's sheets as rows of cells.
"""

import contextlib
import datetime
import io
import posixpath
import re
import struct
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import ParseError

import numpy as np

from .._messages import DataError, format_count, format_list, suggest_choice, warn
from .cells import SPREADSHEET_ERRORS, MergedCell, PercentCell, Row

MAX_SHEET_CELLS = 50_000_000
MAX_SPARSE_CELLS = 1_000_000  # cells that a sheet may span, however few of them are filled

SHEET_SIZE_ADVICE = "Delete what is not the logbook, or save the sheet as CSV."

CellPosition = tuple[int, int]


@dataclass
class SpecialCells:
    """One sheet's cells of note, by row and column from 0."""

    percents: list[CellPosition] = field(default_factory=list)
    uncached_formulas: list[CellPosition] = field(
        default_factory=list
    )  # formulas that were never worked out
    errors: dict[CellPosition, str] = field(default_factory=dict)  # which calamine gives as blanks
    merged_ranges: list[tuple[CellPosition, CellPosition]] = field(
        default_factory=list
    )  # the first and last cells


def find_percent_styles(format_ids: Iterable[int], custom_formats: Mapping[int, str]) -> set[int]:
    """Return the positions of the cell styles that show a number as a percentage.

    `format_ids` has each style's number format. `custom_formats` has the code, such as
    ``0.0%``, of each format that the workbook defines for itself.
    """
    codes = {9: "0%", 10: "0.00%", **custom_formats}  # Excel's two built-in percentages
    return {
        position
        for position, format_id in enumerate(format_ids)
        # A % that is quoted, escaped or in brackets is only printed, and scales nothing.
        if "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", codes.get(format_id, ""))
    }


def check_sheet_extent(rows: int, columns: int, filled: int) -> None:
    """Refuse a sheet that is too large, or that a stray cell makes so."""
    if rows * columns > min(max(MAX_SPARSE_CELLS, 20 * filled), MAX_SHEET_CELLS):
        raise DataError(
            f"A sheet reaches to {format_cell_address((rows - 1, columns - 1))}, over "
            f"{rows * columns:,} cells. {SHEET_SIZE_ADVICE}"
        )


def format_cell_address(place: CellPosition) -> str:
    """Name a cell as a spreadsheet does."""
    letters, column = "", place[1] + 1
    while column:
        column, rest = divmod(column - 1, 26)
        letters = chr(65 + rest) + letters
    return f"{letters}{place[0] + 1}"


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


MAX_UNPACKED_BYTES = 2**29

_CELL_PATTERN = re.compile(rb"<(?:\w+:)?c(\s[^>]*?)?(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_ADDRESS_PATTERN = re.compile(rb"""\br=["']([A-Z]{1,7})(\d{1,10})["']""")
# A row whose cells do not say where they are.
_ROW_PATTERN = re.compile(
    rb"""row\s[^>]*?\br=["'](\d{1,10})["'][^>]*>\s*<(?:\w+:)?c\b(?![^>]*\br=)"""
)
_STYLE_PATTERN = re.compile(rb"""\bs=["'](\d+)["']""")
_ERROR_PATTERN = re.compile(rb"""\bt=["']e["']""")
_FORMULA_PATTERN = re.compile(rb"<(?:\w+:)?f[\s/>]")
_VALUE_PATTERN = re.compile(rb"<(?:\w+:)?v>([^<]+)<")


class WorkbookArchive:
    """The parts of a zipped workbook: .xlsx, .xlsb or .ods."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._marks: dict[str, SpecialCells] = {}
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise DataError(
                f"The workbook unpacks to over {MAX_UNPACKED_BYTES // 2**20} MiB. {SHEET_SIZE_ADVICE}"
            )
        for part in archive.infolist():
            self._read_part(part.filename)
        self.is_ods = "content.xml" in archive.namelist()
        if self.is_ods:
            self._marks = dict(self._scan_ods())

    def _read_part(self, name: str) -> bytes:
        # Reading stops at the declared size, so a false one fails its checksum.
        with self._archive.open(name) as file:
            return file.read(self._archive.getinfo(name).file_size + 1)

    def _find_elements(self, name: str, path: str) -> list[ElementTree.Element]:
        if name not in self._archive.namelist():
            return []
        return ElementTree.fromstring(self._read_part(name)).findall(path)

    def scan_sheet(self, name: str) -> SpecialCells:
        """Look at a sheet, and refuse it if it reaches too far."""
        for sheet in self._find_elements("xl/workbook.xml", ".//{*}sheet"):
            if sheet.get("name") == name:
                link = next(v for k, v in sheet.attrib.items() if k.endswith("}id"))
                return self._scan_xlsx(self._read_linked_part("workbook.xml", link))
        if "xl/workbook.bin" in self._archive.namelist():
            link = read_xlsb_sheet_links(self._read_part("xl/workbook.bin"))[name]
            has_styles = "xl/styles.bin" in self._archive.namelist()
            percents = read_xlsb_percent_styles(
                self._read_part("xl/styles.bin") if has_styles else b""
            )
            return scan_xlsb(self._read_linked_part("workbook.bin", link), percents)
        return self._marks.get(name, SpecialCells())

    def _read_linked_part(self, book: str, link: str) -> bytes:
        """Read the part that a workbook links to."""
        links = self._find_elements(f"xl/_rels/{book}.rels", "{*}Relationship")
        target = {each.get("Id"): each.get("Target", "") for each in links}[link]
        parts = {part.lower(): part for part in self._archive.namelist()}
        return self._read_part(parts[posixpath.normpath(posixpath.join("/xl", target))[1:].lower()])

    def _read_percent_styles(self) -> set[int]:
        def format_id(element: ElementTree.Element) -> int:
            text = element.get("numFmtId", "")
            return int(text) if text.isdecimal() else -1

        custom = self._find_elements("xl/styles.xml", "{*}numFmts/{*}numFmt")
        styles = self._find_elements("xl/styles.xml", "{*}cellXfs/{*}xf")
        codes = {format_id(each): each.get("formatCode", "") for each in custom}
        return find_percent_styles(map(format_id, styles), codes)

    def _scan_xlsx(self, xml: bytes) -> SpecialCells:
        marks, styles, zeros = SpecialCells(), self._read_percent_styles(), []
        rows = max(map(int, _ROW_PATTERN.findall(xml)), default=0)
        width, filled, worked_out = 1, 0, False
        columns: dict[bytes, int] = {}
        for attributes, body in _CELL_PATTERN.findall(xml):
            filled += 1
            if not (at := _ADDRESS_PATTERN.search(attributes)):
                continue
            if at[1] not in columns:
                columns[at[1]] = sum((c - 64) * 26**i for i, c in enumerate(at[1][::-1]))
            rows, width = max(rows, int(at[2])), max(width, columns[at[1]])
            place = int(at[2]) - 1, columns[at[1]] - 1
            if styles and (style := _STYLE_PATTERN.search(attributes)) and int(style[1]) in styles:
                marks.percents.append(place)
            if _ERROR_PATTERN.search(attributes) and (error := _VALUE_PATTERN.search(body)):
                marks.errors[place] = error[1].decode(errors="replace")
            if _FORMULA_PATTERN.search(body):
                value = _VALUE_PATTERN.search(body)
                if value is None and b'"str"' not in attributes:
                    marks.uncached_formulas.append(place)
                elif value and value[1] == b"0":
                    zeros.append(place)
                else:
                    worked_out = True
        check_sheet_extent(rows, width, filled)
        # Some libraries save a 0 for every formula, and ask the spreadsheet to work them out.
        if not worked_out and b"fullCalcOnLoad" in self._read_part("xl/workbook.xml"):
            marks.uncached_formulas += zeros
        return marks

    def _scan_ods(self) -> Iterator[tuple[str, SpecialCells]]:
        """Follow the runs of rows and cells, in which a few bytes can stand for millions."""
        marks, row, column, rows, width, filled = SpecialCells(), 0, 0, 0, 0, 0
        cells: list[tuple[range, ElementTree.Element, dict[str, str]]] = []
        with self._archive.open("content.xml") as file:
            for _, element in ElementTree.iterparse(file):
                tag = element.tag.rpartition("}")[2]
                about = {name.rpartition("}")[2]: value for name, value in element.attrib.items()}
                if tag.endswith("table-cell"):
                    start, column = column, column + int(about.get("number-columns-repeated", 1))
                    if "value-type" in about or "formula" in about or len(element):
                        width, filled = max(width, column), filled + 1
                        check_sheet_extent(1, width, filled)
                        cells.append((range(start, column), element, about))
                elif tag == "table-row":
                    start, row = row, row + int(about.get("number-rows-repeated", 1))
                    rows = row if cells else rows
                    check_sheet_extent(rows, width, filled)
                    for columns, cell, said in cells:
                        _record_ods_cell(marks, product(range(start, row), columns), cell, said)
                    column, cells = 0, []
                    element.clear()
                elif tag == "table":
                    check_sheet_extent(rows, width, filled)
                    yield about.get("name", ""), marks
                    marks, row, rows, width, filled = SpecialCells(), 0, 0, 0, 0


def _record_ods_cell(
    marks: SpecialCells,
    places: Iterable[CellPosition],
    cell: ElementTree.Element,
    about: dict[str, str],
) -> None:
    """Note what is special about a cell, at each place where it is repeated."""
    if (down := int(about.get("number-rows-spanned", 1)) - 1) > 0:
        places = list(places)
        marks.merged_ranges += [((row, column), (row + down, column)) for row, column in places]
    if error := _read_ods_error(cell, about):
        marks.errors |= dict.fromkeys(places, error)
    elif _is_uncached_formula(cell, about):
        marks.uncached_formulas += places
    elif about.get("value-type") == "percentage":
        marks.percents += places


def _read_ods_error(cell: ElementTree.Element, about: dict[str, str]) -> str | None:
    """Give the error that a cell shows, whatever value was saved with it."""
    shown = "".join(text for line in cell.findall("{*}p") for text in line.itertext())
    declared = any(k.endswith("}value-type") and v == "error" for k, v in cell.attrib.items())
    if declared or ("formula" in about and re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|Err:\d+", shown)):
        return shown or "#N/A"
    return None


def _is_uncached_formula(cell: ElementTree.Element, about: dict[str, str]) -> bool:
    """Tell a formula without a value; one whose value is "" has an empty paragraph."""
    valued = any(name.endswith("value") for name in about) or cell.find("{*}p") is not None
    return "formula" in about and not valued and about.get("value-type") != "string"


SheetSelector = str | int | Sequence[str | int] | None

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CORRUPT_WORKBOOK_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    RuntimeError,
    KeyError,
    ParseError,
)
# How OpenDocument writes a duration, which calamine reads only if it is under a day.
_DURATION_PATTERN = re.compile(r"P(?:(\d+)D)?T(\d+)H(\d+)M(\d+(?:\.\d+)?)S")


def is_workbook(content: bytes) -> bool:
    """Tell by the first bytes, since an extension may lie."""
    return content.startswith(_WORKBOOK_SIGNATURES)


def read_sheets(content: bytes, wanted: SheetSelector) -> dict[str, list[Row]]:
    """Give the rows of the sheets named, of all with a table for "*", or of the only one."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        with contextlib.ExitStack() as stack:
            markup = None
            if content.startswith(b"PK"):
                markup = WorkbookArchive(stack.enter_context(zipfile.ZipFile(io.BytesIO(content))))
            book = CalamineWorkbook.from_filelike(io.BytesIO(content))
            names = [
                sheet.name
                for sheet in book.sheets_metadata
                if sheet.visible == SheetVisibleEnum.Visible
                and sheet.typ == SheetTypeEnum.WorkSheet
            ]
            named = wanted is not None and wanted != "*"
            if named:
                listed: Any = wanted if isinstance(wanted, list | tuple) else [wanted]
                names = [_find_sheet(sheet, book.sheet_names) for sheet in listed]
            old = {} if markup else dict(zip(book.sheet_names, scan_xls(content), strict=False))
            marks = {
                n: markup.scan_sheet(n) if markup else old.get(n, SpecialCells()) for n in names
            }
            sheets = {}
            for name in names:
                # calamine cannot list the merged cells of an .ods file, so `WorkbookArchive` finds those.
                is_ods = markup is not None and markup.is_ods
                loaded = book.get_sheet_by_name(name, load_merged_cells=not is_ods)
                if not is_ods and loaded.merged_cell_ranges:
                    marks[name].merged_ranges = loaded.merged_cell_ranges
                sheets[name] = _read_sheet_rows(loaded, marks[name])
    except (CalamineError, struct.error, *_CORRUPT_WORKBOOK_ERRORS) as error:
        raise DataError(
            f"The workbook cannot be opened ({error}). If it has a password, remove it; "
            "otherwise save it again as .xlsx or CSV."
        ) from None
    sheets = sheets if named else _choose_sheets(sheets, several=wanted == "*")
    for name in sheets:
        if unsaved := marks[name].uncached_formulas:
            warn(
                f"Sheet {name!r} has {format_count(len(unsaved), 'formula')} without a saved value, as "
                f"in {format_cell_address(unsaved[0])}. Open the workbook in a spreadsheet, and save it."
            )
    return sheets


def _find_sheet(sheet: str | int, names: list[str]) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    if str(sheet) not in names:
        hint = f"{suggest_choice(sheet, names)} For all, give sheet='*'."
        raise DataError(f"The workbook has no sheet {sheet!r}. {hint}")
    return str(sheet)


def _choose_sheets(sheets: dict[str, list[Row]], several: bool) -> dict[str, list[Row]]:
    """Take the visible sheets with a table, and say so if another might have been meant."""
    tables = [name for name, rows in sheets.items() if _count_filled_rows(rows, values=1) > 1]
    if len(tables) > 1 and not several:
        raise DataError(
            f"The workbook has tables on the sheets {format_list([repr(n) for n in tables], most=8)}. "
            "Choose one with sheet=, or stack them with sheet='*'."
        )
    if not sheets:
        raise DataError("The workbook has no visible sheet. Name a hidden one with sheet=.")
    tables = tables or [max(sheets, key=lambda name: len(sheets[name]))]
    others = [
        repr(name)
        for name, rows in sheets.items()
        if name not in tables
        and (_count_filled_rows(rows, values=0) > 1 or _count_filled_rows(rows, 1, cells=1) > 2)
    ]
    if others:
        warn(
            f"Read {format_list([repr(name) for name in tables])}, and passed over {format_list(others)}, "
            "with no table of numbers. To choose for yourself, give sheet=."
        )
    return {name: sheets[name] for name in tables}


def _count_filled_rows(rows: list[Row], values: int, cells: int = 2) -> int:
    """Count the rows with so many cells filled, and so many numbers or dates among them."""

    def is_value(cell: Any) -> bool:
        return not isinstance(cell, str) or cell[:1].isdigit()

    filled = ([cell for cell in row if cell != ""] for row in rows[:300])
    return sum(len(row) >= cells and sum(map(is_value, row)) >= values for row in filled)


def _read_sheet_rows(sheet: Any, marks: SpecialCells) -> list[Row]:
    height, width = (end + 1 for end in sheet.end or (0, 0))
    if height * width > MAX_SPARSE_CELLS:  # an .xls has no markup to have looked at first
        check_sheet_extent(
            height, width, sum(len(row) - row.count("") for row in sheet.iter_rows())
        )
    rows = [
        [_normalize_cell(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)
    ]
    for row, column in marks.percents:
        if row < len(rows) and column < len(rows[row]) and isinstance(rows[row][column], float):
            rows[row][column] = PercentCell(float(f"{100 * rows[row][column]:.15g}"))
    # As text, neither can pass for a blank.
    unsaved = {place: f"=({format_cell_address(place)})" for place in marks.uncached_formulas}
    for (row, column), text in (unsaved | marks.errors).items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    for (top, left), (bottom, _) in marks.merged_ranges:
        if top < len(rows) and left < len(rows[top]):
            # A name merged down its rows belongs to each of them; a number may not.
            cell = MergedCell() if isinstance(rows[top][left], float) else rows[top][left]
            for below in rows[top + 1 : bottom + 1]:
                below += [""] * (left - len(below))
                below[left : left + 1] = [cell]
    return list(rows)


def _normalize_cell(cell: Any) -> Any:
    if isinstance(cell, str) and (parts := _DURATION_PATTERN.fullmatch(cell)):
        days, hours, minutes, rest = (float(part or 0) for part in parts.groups())
        cell = datetime.timedelta(days, rest, minutes=minutes, hours=hours)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, bool | datetime.time):
        return str(cell)
    return float(cell) if isinstance(cell, int) else cell
