"""Read the sheets of a workbook (.xlsx, .xlsb, .xls or .ods) as rows of cells.

The python-calamine library reads the cells' values, but it omits some things that affect what the
data mean. So each sheet is also scanned here, in its own file format, for:

- its extent, because one stray cell far from the table would make calamine run out of memory;
- percentages, because a cell that shows 80% is stored as 0.8;
- errors such as ``#DIV/0!``, and formulas without a saved value, which calamine reads as empty;
- merged cells, where calamine cannot list them.

An .xlsx, .xlsb or .ods file is a zip archive of *parts*. The parts of .xlsx and .ods are XML. The
parts of .xlsb, and the whole of an .xls workbook, are sequences of binary *records*, each with a
type, a length and a body.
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

import numpy as np

from .._messages import DataError, arg, format_count, format_list, suggest_choice, warn
from .cells import SPREADSHEET_ERRORS, MergedCell, PercentCell, Row

SheetSelector = str | int | Sequence[str | int] | None
type _CellPosition = tuple[int, int]  # the row and the column, from 0

_MAX_UNPACKED_BYTES = 2**29
_MAX_SHEET_CELLS = 50_000_000
_MAX_SPARSE_CELLS = 1_000_000  # a sheet may span this many cells, however few of them are filled
_SHEET_SIZE_ADVICE = "Delete everything outside the table of records, or save the sheet as CSV."

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip archive, and an .xls file
_CORRUPT_WORKBOOK_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    EOFError,
    RuntimeError,
    KeyError,
    ElementTree.ParseError,
)
# A duration in OpenDocument, which calamine converts only if it is shorter than a day.
_DURATION_PATTERN = re.compile(r"P(?:(\d+)D)?T(\d+)H(\d+)M(\d+(?:\.\d+)?)S")

# The XML of an .xlsx sheet: a cell, with its attributes and its body, and the pieces of those.
_CELL_PATTERN = re.compile(rb"<(?:\w+:)?c(\s[^>]*?)?(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_ADDRESS_PATTERN = re.compile(rb"""\br=["']([A-Z]{1,7})(\d{1,10})["']""")
_STYLE_PATTERN = re.compile(rb"""\bs=["'](\d+)["']""")
_ERROR_PATTERN = re.compile(rb"""\bt=["']e["']""")
_FORMULA_PATTERN = re.compile(rb"<(?:\w+:)?f[\s/>]")
_VALUE_PATTERN = re.compile(rb"<(?:\w+:)?v>([^<]+)<")
# The number of a row whose cells have no addresses of their own.
_ROW_PATTERN = re.compile(
    rb"""row\s[^>]*?\br=["'](\d{1,10})["'][^>]*>\s*<(?:\w+:)?c\b(?![^>]*\br=)"""
)


@dataclass
class _SpecialCells:
    """The cells of one sheet whose meaning calamine does not report."""

    percents: list[_CellPosition] = field(default_factory=list)
    # Formulas that were saved without their results.
    uncached_formulas: list[_CellPosition] = field(default_factory=list)
    # The text of each error, such as "#DIV/0!".
    errors: dict[_CellPosition, str] = field(default_factory=dict)
    # The first and the last cell of each merged range.
    merged_ranges: list[tuple[_CellPosition, _CellPosition]] = field(default_factory=list)


def is_workbook(content: bytes) -> bool:
    """Recognize a workbook by its first bytes, since a file's extension may be wrong."""
    return content.startswith(_WORKBOOK_SIGNATURES)


def read_sheets(content: bytes, selector: SheetSelector) -> dict[str, list[Row]]:
    """Return the rows of the selected sheets, by sheet name.

    `selector` is one or more names or positions, ``"*"`` for every visible sheet that has a table,
    or None for the only such sheet.
    """
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    is_explicit = selector is not None and selector != "*"
    try:
        with contextlib.ExitStack() as stack:
            archive = None
            if content.startswith(b"PK"):
                zip_file = stack.enter_context(zipfile.ZipFile(io.BytesIO(content)))
                archive = _WorkbookArchive(zip_file)
            book = CalamineWorkbook.from_filelike(io.BytesIO(content))
            if is_explicit:
                requested: Any = selector if isinstance(selector, list | tuple) else [selector]
                names = [_find_sheet(sheet, book.sheet_names) for sheet in requested]
            else:
                names = [
                    sheet.name
                    for sheet in book.sheets_metadata
                    if sheet.visible == SheetVisibleEnum.Visible
                    and sheet.typ == SheetTypeEnum.WorkSheet
                ]
            if archive:
                special = {name: archive.scan_sheet(name) for name in names}
            else:
                scanned = dict(zip(book.sheet_names, _scan_xls(content), strict=False))
                special = {name: scanned.get(name, _SpecialCells()) for name in names}
            # calamine cannot list the merged cells of an .ods file, so the scan has found those.
            is_ods = archive is not None and archive.is_ods
            sheets = {}
            for name in names:
                sheet = book.get_sheet_by_name(name, load_merged_cells=not is_ods)
                if not is_ods and sheet.merged_cell_ranges:
                    special[name].merged_ranges = sheet.merged_cell_ranges
                sheets[name] = _read_sheet_rows(sheet, special[name])
    except (CalamineError, *_CORRUPT_WORKBOOK_ERRORS) as error:
        raise DataError(
            f"The workbook cannot be opened ({error}). If it has a password, remove the password. "
            "Otherwise save it again as .xlsx or CSV."
        ) from None
    if not is_explicit:
        sheets = _choose_sheets(sheets, allow_several=selector == "*")
    for name in sheets:
        if formulas := special[name].uncached_formulas:
            warn(
                "unsaved-formulas",
                sheet=name,
                formulas=format_count(len(formulas), "formula"),
                cell=_format_cell_address(formulas[0]),
            )
    return sheets


# Choosing sheets and reading their rows


def _find_sheet(sheet: str | int, names: list[str]) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    if str(sheet) not in names:
        raise DataError(
            f"The workbook has no sheet {sheet!r}. {suggest_choice(sheet, names)} To read every "
            f"sheet, give {arg('sheet', '*')}."
        )
    return str(sheet)


def _choose_sheets(sheets: dict[str, list[Row]], allow_several: bool) -> dict[str, list[Row]]:
    """Keep the sheets that have a table of numbers, and warn if another might hold records."""
    chosen = [name for name, rows in sheets.items() if _count_filled_rows(rows, min_values=1) > 1]
    if len(chosen) > 1 and not allow_several:
        names = format_list([repr(name) for name in chosen], most=8)
        raise DataError(
            f"The workbook has tables on the sheets {names}. Choose one with {arg('sheet')}, or "
            f"stack them with {arg('sheet', '*')}."
        )
    if not sheets:
        raise DataError(
            f"The workbook has no visible sheet. Name a hidden sheet with {arg('sheet')}."
        )
    chosen = chosen or [max(sheets, key=lambda name: len(sheets[name]))]
    skipped = [
        repr(name)
        for name, rows in sheets.items()
        if name not in chosen
        and (
            _count_filled_rows(rows, min_values=0) > 1
            or _count_filled_rows(rows, min_values=1, min_cells=1) > 2
        )
    ]
    if skipped:
        used = format_list([repr(name) for name in chosen])
        warn("skipped-sheets", used=used, skipped=format_list(skipped))
    return {name: sheets[name] for name in chosen}


def _count_filled_rows(rows: list[Row], min_values: int, min_cells: int = 2) -> int:
    """Count the leading rows with `min_cells` filled cells and `min_values` numbers or dates."""

    def is_value(cell: Any) -> bool:
        return not isinstance(cell, str) or cell[:1].isdigit()

    filled = ([cell for cell in row if cell != ""] for row in rows[:300])
    return sum(len(row) >= min_cells and sum(map(is_value, row)) >= min_values for row in filled)


def _read_sheet_rows(sheet: Any, special: _SpecialCells) -> list[Row]:
    """Return the rows of a sheet that calamine has loaded, with its special cells put in."""
    height, width = (end + 1 for end in sheet.end or (0, 0))
    if height * width > _MAX_SPARSE_CELLS:  # the scan of an .xls file does not check its extent
        n_filled = sum(len(row) - row.count("") for row in sheet.iter_rows())
        _check_sheet_extent(height, width, n_filled)
    rows = [
        [_normalize_cell(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)
    ]
    for row, column in special.percents:
        if row < len(rows) and column < len(rows[row]) and isinstance(rows[row][column], float):
            rows[row][column] = PercentCell(float(f"{100 * rows[row][column]:.15g}"))
    # Errors and formulas without values become text, so that they are not taken for empty cells.
    formulas = {cell: f"=({_format_cell_address(cell)})" for cell in special.uncached_formulas}
    for (row, column), text in (formulas | special.errors).items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    for (top, left), (bottom, _) in special.merged_ranges:
        if top < len(rows) and left < len(rows[top]):
            # A merged label applies to each of its rows, but a merged number may be their total.
            cell = MergedCell() if isinstance(rows[top][left], float) else rows[top][left]
            for below in rows[top + 1 : bottom + 1]:
                below += [""] * (left - len(below))
                below[left : left + 1] = [cell]
    return list(rows)


def _normalize_cell(cell: Any) -> Any:
    """Convert integers to floats, and durations, times of day and booleans to text."""
    if isinstance(cell, str) and (parts := _DURATION_PATTERN.fullmatch(cell)):
        days, hours, minutes, seconds = (float(part or 0) for part in parts.groups())
        cell = datetime.timedelta(days, seconds, minutes=minutes, hours=hours)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, bool | datetime.time):
        return str(cell)
    return float(cell) if isinstance(cell, int) else cell


# Helpers for every format


def _check_sheet_extent(height: int, width: int, n_filled: int) -> None:
    """Raise an error if a sheet is too large, or is both large and almost empty."""
    if height * width > min(max(_MAX_SPARSE_CELLS, 20 * n_filled), _MAX_SHEET_CELLS):
        raise DataError(
            f"A sheet reaches to {_format_cell_address((height - 1, width - 1))} and so spans "
            f"{height * width:,} cells, which is too many to read. {_SHEET_SIZE_ADVICE}"
        )


def _format_cell_address(position: _CellPosition) -> str:
    """Return a cell's address as a spreadsheet shows it, such as ``B3``."""
    row, column = position
    letters = ""
    number = column + 1
    while number:
        number, remainder = divmod(number - 1, 26)
        letters = chr(ord("A") + remainder) + letters
    return f"{letters}{row + 1}"


def _find_percent_styles(format_ids: Iterable[int], custom_formats: Mapping[int, str]) -> set[int]:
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


def _error_text(code: int) -> str:
    return SPREADSHEET_ERRORS.get(code, "#ERROR!")


# Zip archives, and the XML formats .xlsx and .ods


class _WorkbookArchive:
    """The parts of an .xlsx, .xlsb or .ods workbook."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise DataError(
                f"The workbook unpacks to over {_MAX_UNPACKED_BYTES // 2**20} MiB. "
                f"{_SHEET_SIZE_ADVICE}"
            )
        for part in archive.infolist():  # verify the declared sizes before calamine relies on them
            self._read_part(part.filename)
        self.is_ods = "content.xml" in archive.namelist()
        # All the sheets of an .ods file are in one part, so they are scanned together.
        self._ods_sheets = dict(self._scan_ods()) if self.is_ods else {}

    def scan_sheet(self, name: str) -> _SpecialCells:
        """Find a sheet's special cells, and raise an error if the sheet is too large."""
        for sheet in self._find_elements("xl/workbook.xml", ".//{*}sheet"):
            if sheet.get("name") == name:
                link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
                return self._scan_xlsx(self._read_linked_part("workbook.xml", link))
        if "xl/workbook.bin" in self._archive.namelist():
            link = _read_xlsb_sheet_links(self._read_part("xl/workbook.bin"))[name]
            has_styles = "xl/styles.bin" in self._archive.namelist()
            styles = self._read_part("xl/styles.bin") if has_styles else b""
            percent_styles = _read_xlsb_percent_styles(styles)
            return _scan_xlsb(self._read_linked_part("workbook.bin", link), percent_styles)
        return self._ods_sheets.get(name, _SpecialCells())

    def _read_part(self, name: str) -> bytes:
        # Reading stops at the declared size, so a part with a false size fails its checksum.
        with self._archive.open(name) as file:
            return file.read(self._archive.getinfo(name).file_size + 1)

    def _find_elements(self, part: str, xpath: str) -> list[ElementTree.Element]:
        if part not in self._archive.namelist():
            return []
        return ElementTree.fromstring(self._read_part(part)).findall(xpath)

    def _read_linked_part(self, workbook_part: str, link: str) -> bytes:
        """Read the part that the workbook refers to by the relationship ID `link`."""
        relationships = self._find_elements(f"xl/_rels/{workbook_part}.rels", "{*}Relationship")
        target = {element.get("Id"): element.get("Target", "") for element in relationships}[link]
        parts = {part.lower(): part for part in self._archive.namelist()}
        return self._read_part(parts[posixpath.normpath(posixpath.join("/xl", target))[1:].lower()])

    def _read_xlsx_percent_styles(self) -> set[int]:
        def format_id(element: ElementTree.Element) -> int:
            text = element.get("numFmtId", "")
            return int(text) if text.isdecimal() else -1

        formats = self._find_elements("xl/styles.xml", "{*}numFmts/{*}numFmt")
        styles = self._find_elements("xl/styles.xml", "{*}cellXfs/{*}xf")
        custom_formats = {format_id(element): element.get("formatCode", "") for element in formats}
        return _find_percent_styles(map(format_id, styles), custom_formats)

    def _scan_xlsx(self, xml: bytes) -> _SpecialCells:
        special = _SpecialCells()
        percent_styles = self._read_xlsx_percent_styles()
        height = max(map(int, _ROW_PATTERN.findall(xml)), default=0)
        width, n_filled = 1, 0
        zero_formulas = []
        has_computed_formula = False
        column_numbers: dict[bytes, int] = {}  # from 1, by the column's letters
        for attributes, body in _CELL_PATTERN.findall(xml):
            n_filled += 1
            if not (address := _ADDRESS_PATTERN.search(attributes)):
                continue
            letters, row = address[1], int(address[2])
            if letters not in column_numbers:
                column_numbers[letters] = sum((c - 64) * 26**i for i, c in enumerate(letters[::-1]))
            column = column_numbers[letters]
            height, width = max(height, row), max(width, column)
            position = row - 1, column - 1
            style = _STYLE_PATTERN.search(attributes) if percent_styles else None
            if style and int(style[1]) in percent_styles:
                special.percents.append(position)
            if _ERROR_PATTERN.search(attributes) and (error := _VALUE_PATTERN.search(body)):
                special.errors[position] = error[1].decode(errors="replace")
            if _FORMULA_PATTERN.search(body):
                value = _VALUE_PATTERN.search(body)
                if value is None and b'"str"' not in attributes:
                    special.uncached_formulas.append(position)
                elif value and value[1] == b"0":
                    zero_formulas.append(position)
                else:
                    has_computed_formula = True
        _check_sheet_extent(height, width, n_filled)
        # Some libraries save a 0 for every formula, and ask the spreadsheet to recalculate them.
        if not has_computed_formula and b"fullCalcOnLoad" in self._read_part("xl/workbook.xml"):
            special.uncached_formulas += zero_formulas
        return special

    def _scan_ods(self) -> Iterator[tuple[str, _SpecialCells]]:
        """Yield the name and the special cells of each sheet in an .ods file.

        A row or a cell can have a repeat count, so a few bytes can stand for millions of cells.
        The extent is therefore checked before any repeat is expanded.
        """
        special = _SpecialCells()
        row = column = height = width = n_filled = 0
        row_cells: list[tuple[range, ElementTree.Element, dict[str, str]]] = []
        with self._archive.open("content.xml") as file:
            for _, element in ElementTree.iterparse(file):
                tag = element.tag.rpartition("}")[2]
                attributes = {key.rpartition("}")[2]: text for key, text in element.attrib.items()}
                if tag.endswith("table-cell"):
                    first_column = column
                    column += int(attributes.get("number-columns-repeated", 1))
                    if "value-type" in attributes or "formula" in attributes or len(element):
                        width = max(width, column)
                        n_filled += 1
                        _check_sheet_extent(1, width, n_filled)
                        row_cells.append((range(first_column, column), element, attributes))
                elif tag == "table-row":
                    first_row = row
                    row += int(attributes.get("number-rows-repeated", 1))
                    if row_cells:
                        height = row
                    _check_sheet_extent(height, width, n_filled)
                    for columns, cell, cell_attributes in row_cells:
                        positions = product(range(first_row, row), columns)
                        _record_ods_cell(special, positions, cell, cell_attributes)
                    column = 0
                    row_cells = []
                    element.clear()
                elif tag == "table":
                    _check_sheet_extent(height, width, n_filled)
                    yield attributes.get("name", ""), special
                    special = _SpecialCells()
                    row = height = width = n_filled = 0


def _record_ods_cell(
    special: _SpecialCells,
    positions: Iterable[_CellPosition],
    cell: ElementTree.Element,
    attributes: dict[str, str],
) -> None:
    """If a cell is special, add it to `special` at each position where it is repeated."""
    if (n_below := int(attributes.get("number-rows-spanned", 1)) - 1) > 0:
        positions = list(positions)
        special.merged_ranges += [((row, col), (row + n_below, col)) for row, col in positions]
    if error := _read_ods_error(cell, attributes):
        special.errors |= dict.fromkeys(positions, error)
    elif _is_uncached_formula(cell, attributes):
        special.uncached_formulas += positions
    elif attributes.get("value-type") == "percentage":
        special.percents += positions


def _read_ods_error(cell: ElementTree.Element, attributes: dict[str, str]) -> str | None:
    """Return the error that a cell shows, whatever value was saved with it, or else None."""
    text = "".join(part for line in cell.findall("{*}p") for part in line.itertext())
    has_error_type = any(
        key.endswith("}value-type") and value == "error" for key, value in cell.attrib.items()
    )
    if has_error_type or (
        "formula" in attributes and re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|Err:\d+", text)
    ):
        return text or "#N/A"
    return None


def _is_uncached_formula(cell: ElementTree.Element, attributes: dict[str, str]) -> bool:
    """Return whether a cell is a formula without a value. A value of "" has an empty paragraph."""
    has_value = any(key.endswith("value") for key in attributes) or cell.find("{*}p") is not None
    return "formula" in attributes and not has_value and attributes.get("value-type") != "string"


# The binary format .xlsb


def _scan_xlsb(sheet: bytes, percent_styles: Collection[int]) -> _SpecialCells:
    """Find a sheet's errors, percentages and merged cells, and check its extent."""
    special = _SpecialCells()
    row = height = width = n_filled = 0
    index = 0  # a record's first field, which is the number of its row or its column
    for kind, body in _iter_xlsb_records(sheet):
        if 12 <= kind <= 18:
            # A short record leaves out its column, which is the one after the previous cell's.
            kind -= 11
            body = struct.pack("<I", index + 1) + body
        index = int.from_bytes(body[:4], "little")
        if kind == 0:  # the start of a row
            row = index
        elif 2 <= kind <= 11:  # a cell with a value
            height, width = max(height, row + 1), max(width, index + 1)
            n_filled += 1
            if kind in (3, 11):  # an error, either typed or from a formula
                special.errors[row, index] = _error_text(*struct.unpack_from("B", body, 8))
            elif int.from_bytes(body[4:7], "little") in percent_styles:
                special.percents.append((row, index))
        elif kind == 176:  # a merged range
            top, bottom, left, right = struct.unpack_from("<4I", body)
            special.merged_ranges.append(((top, left), (bottom, right)))
    _check_sheet_extent(height, width, n_filled)
    return special


def _read_xlsb_sheet_links(workbook: bytes) -> dict[str, str]:
    """Return the relationship ID of each sheet's part, by the sheet's name."""
    links = {}
    for kind, body in _iter_xlsb_records(workbook):
        if kind == 156:  # the description of a sheet
            link_end = 12 + 2 * int.from_bytes(body[8:12], "little")
            name = body[link_end + 4 :].decode("utf-16-le", "replace")
            links[name] = body[12:link_end].decode("utf-16-le", "replace")
    return links


def _read_xlsb_percent_styles(styles: bytes) -> set[int]:
    """Return the cell styles that show a percentage, from the workbook's styles part."""
    format_ids, custom_formats = [], {}
    in_cell_styles = False
    for kind, body in _iter_xlsb_records(styles):
        if kind == 44:  # BrtFmt: a custom number format
            format_id, length = struct.unpack_from("<HI", body)
            custom_formats[format_id] = body[6 : 6 + 2 * length].decode("utf-16-le", "replace")
        elif kind in (617, 618):  # BrtBeginCellXFs and BrtEndCellXFs
            in_cell_styles = kind == 617
        elif kind == 47 and in_cell_styles:  # BrtXF; named styles use the same record
            format_ids.append(int.from_bytes(body[2:4], "little"))
    return _find_percent_styles(format_ids, custom_formats)


def _iter_xlsb_records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the body of each record in a part."""
    offset = 0
    while offset < len(data):
        kind, offset = _read_varint(data, offset)
        length, offset = _read_varint(data, offset)
        yield kind, data[offset : offset + length]
        offset += length


def _read_varint(data: bytes, offset: int) -> tuple[int, int]:
    """Read an integer of up to four bytes with seven bits each. Also return the next offset."""
    value = 0
    for i, byte in enumerate(data[offset : offset + 4]):
        value |= (byte & 127) << 7 * i
        if byte < 128:
            return value, offset + i + 1
    return value, offset + 4


# The binary format .xls


def _scan_xls(content: bytes) -> list[_SpecialCells]:
    """Find the errors and percentages of each sheet, in the workbook's order."""
    data = _extract_xls_stream(content)
    percent_styles = _read_xls_percent_styles(data)
    # Each BOUNDSHEET record starts with the offset of a sheet.
    offsets = [body[:4] for kind, body in _iter_xls_records(data, 0) if kind == 0x85]
    sheets = []
    for offset in offsets:
        special = _SpecialCells()
        for kind, body in _iter_xls_records(data, int.from_bytes(offset, "little")):
            if kind == 0x205 and body[7:8] == b"\1":  # an error that was typed
                special.errors[struct.unpack_from("<2H", body)] = _error_text(body[6])
            elif kind == 6 and body[6:7] + body[12:14] == b"\2\xff\xff":  # a formula's error
                special.errors[struct.unpack_from("<2H", body)] = _error_text(body[8])
            elif percent_styles:
                cells = _iter_xls_number_cells(kind, body)
                special.percents += [cell for cell, style in cells if style in percent_styles]
        sheets.append(special)
    return sheets


def _read_xls_percent_styles(data: bytes) -> set[int]:
    """Return the cell styles that show a percentage."""
    format_ids, custom_formats = [], {}
    is_excel_97 = data[4:6] == b"\0\6"
    for kind, body in _iter_xls_records(data, 0):
        if kind == 0xE0:  # XF: a cell style
            format_ids.append(int.from_bytes(body[2:4], "little"))
        elif kind == 0x41E:  # FORMAT: a custom number format
            if is_excel_97:  # a flag says whether each character has one byte or two
                is_wide = int.from_bytes(body[4:5], "little") & 1
                code = body[5:].decode("utf-16-le" if is_wide else "latin-1", "replace")
            else:
                code = body[3:].decode("latin-1")
            custom_formats[int.from_bytes(body[:2], "little")] = code
    return _find_percent_styles(format_ids, custom_formats)


def _iter_xls_number_cells(kind: int, body: bytes) -> Iterator[tuple[_CellPosition, int]]:
    """Yield the position and the style of each number that a record may hold."""
    if kind in (0x203, 0x27E, 6):  # NUMBER, RK and FORMULA each hold one cell
        row, column, style = struct.unpack_from("<3H", body)
        yield (row, column), style
    elif kind == 0xBD:  # MULRK holds several cells that are side by side
        row, first_column = struct.unpack_from("<2H", body)
        for column, (style,) in enumerate(struct.iter_unpack("<H4x", body[4:-2]), first_column):
            yield (row, column), style


def _iter_xls_records(data: bytes, start: int) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the body of each record of a sheet, or of the workbook if `start` is 0."""
    offset = start
    while offset + 4 <= len(data):
        kind, length = struct.unpack_from("<2H", data, offset)
        # Stop at the end, or at an embedded chart, whose numbers look like the sheet's cells.
        if kind == 10 or (kind == 0x809 and offset > start):
            return
        yield kind, data[offset + 4 : offset + 4 + length]
        offset += 4 + length


def _extract_xls_stream(content: bytes) -> bytes:
    """Return the workbook's records from an .xls file.

    The file is an OLE compound file, which is like a small file system. Each stream in it is a
    chain of sectors, and a file allocation table (FAT) gives the sector that follows each sector.
    """
    (sector_shift,) = struct.unpack_from("<H", content, 30)
    header_fields = struct.unpack_from("<6I", content, 48)
    directory_start, _, mini_cutoff, mini_fat_start, _, next_list_sector = header_fields
    size = 1 << min(sector_shift, 12)
    sectors = content[size:]

    # The FAT is itself stored in sectors. The list of those starts in the header, and continues
    # in further sectors, each of which ends with the number of the next.
    fat_list = bytearray(content[76:512])
    n_sectors = len(sectors) // size + 1
    while next_list_sector < n_sectors and len(fat_list) < 4 * n_sectors:
        link_offset = (next_list_sector + 1) * size - 4
        fat_list += sectors[next_list_sector * size : link_offset]
        (next_list_sector,) = struct.unpack_from("<I", sectors, link_offset)
    fat_sectors = [sector for (sector,) in struct.iter_unpack("<I", fat_list)][:n_sectors]
    fat = b"".join(sectors[sector * size : (sector + 1) * size] for sector in fat_sectors)

    directory = _read_sector_chain(sectors, fat, directory_start, size)
    entries = list(struct.iter_unpack("<64sH50xII4x", directory))
    streams = {
        name[: max(name_length - 2, 0)].lower(): (start, length)
        for name, name_length, start, length in reversed(entries)
    }
    for name in ("workbook", "book"):
        start, length = streams.get(name.encode("utf-16-le"), (0, 0))
        if length >= max(mini_cutoff, 1):
            return _read_sector_chain(sectors, fat, start, size)
        if length:  # a short stream is stored inside the root entry's stream, in 64-byte sectors
            mini_sectors = _read_sector_chain(sectors, fat, entries[0][2], size)
            mini_fat = _read_sector_chain(sectors, fat, mini_fat_start, size)
            return _read_sector_chain(mini_sectors, mini_fat, start, 64)
    return b""


def _read_sector_chain(sectors: bytes, fat: bytes, sector: int, size: int) -> bytes:
    """Join the chain that starts at `sector`, stopping if a damaged file makes it loop."""
    next_sector = np.frombuffer(fat, "<u4", len(fat) // 4)
    pieces: dict[int, bytes] = {}
    while sector < len(next_sector) and sector not in pieces:
        pieces[sector] = sectors[sector * size : (sector + 1) * size]
        sector = int(next_sector[sector])
    return b"".join(pieces.values())
