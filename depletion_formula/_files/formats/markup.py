"""What a workbook's own markup says, and calamine does not.

That is how far each sheet reaches, which must be known before it is laid out in memory;
and which cells are percents, errors, merged, or formulas that were never worked out.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterable, Iterator
from itertools import product
from xml.etree import ElementTree

from ..._errors import DataError
from .binary import read_xlsb_percent_styles, read_xlsb_sheet_links, scan_xlsb
from .marks import (
    SHEET_SIZE_ADVICE,
    CellPosition,
    SpecialCells,
    check_sheet_extent,
    find_percent_styles,
)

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
