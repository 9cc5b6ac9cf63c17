"""What a workbook's own markup says, and calamine does not.

That is how far each sheet reaches, which must be known before it is laid out in memory;
which cells show as percents; and which are formulas that were never worked out.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

from ..._errors import DataError

MOST_UNPACKED = 2**29
MOST_CELLS = 50_000_000
MOST_EMPTY = 1_000_000  # cells that a sheet may span, however few of them are filled

_CURE = "Delete what is not the logbook, or save the sheet as CSV."
_CELL = re.compile(rb"<(?:\w+:)?c(\s[^>]*?)?(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_PLACE = re.compile(rb"""\br=["']([A-Z]{1,7})(\d{1,10})["']""")
# A row whose cells do not say where they are.
_ROW = re.compile(rb"""row\s[^>]*?\br=["'](\d{1,10})["'][^>]*>\s*<(?:\w+:)?c\b(?![^>]*\br=)""")
_STYLE = re.compile(rb"""\bs=["'](\d+)["']""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)<")

Place = tuple[int, int]


@dataclass
class Marks:
    """One sheet's cells of note, by row and column from 0."""

    percents: list[Place] = field(default_factory=list)
    unsaved: list[Place] = field(default_factory=list)


def check_reach(rows: int, columns: int, filled: int) -> None:
    """Refuse a sheet that is too large, or that a stray cell makes so."""
    if rows * columns > min(max(MOST_EMPTY, 20 * filled), MOST_CELLS):
        raise DataError(
            f"A sheet reaches to {place_name((rows - 1, columns - 1))}, over "
            f"{rows * columns:,} cells. {_CURE}"
        )


def place_name(place: Place) -> str:
    """Name a cell as a spreadsheet does."""
    letters, column = "", place[1] + 1
    while column:
        column, rest = divmod(column - 1, 26)
        letters = chr(65 + rest) + letters
    return f"{letters}{place[0] + 1}"


class Markup:
    """The parts of a zipped workbook: .xlsx, .xlsb or .ods."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._marks: dict[str, Marks] = {}
        names = archive.namelist()
        if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED:
            raise DataError(f"The workbook unpacks to over {MOST_UNPACKED // 2**20} MiB. {_CURE}")
        for part in archive.infolist():
            self._read(part.filename)
        if "content.xml" in names:
            self._marks = dict(self._scan_ods())
        for name in names:
            if re.fullmatch(r"xl/worksheets/[^/]+\.bin", name):
                _scan_xlsb(self._read(name))

    def _read(self, name: str) -> bytes:
        # Reading stops at the declared size, so a false one fails its checksum.
        with self._archive.open(name) as file:
            return file.read(self._archive.getinfo(name).file_size + 1)

    def _elements(self, name: str, path: str) -> list[ElementTree.Element]:
        if name not in self._archive.namelist():
            return []
        return ElementTree.fromstring(self._read(name)).findall(path)

    def of_sheet(self, name: str) -> Marks:
        """Look at a sheet, and refuse it if it reaches too far."""
        for sheet in self._elements("xl/workbook.xml", ".//{*}sheet"):
            if sheet.get("name") == name:
                links = self._elements("xl/_rels/workbook.xml.rels", "{*}Relationship")
                targets = {link.get("Id"): link.get("Target", "") for link in links}
                target = next(targets[v] for k, v in sheet.attrib.items() if k.endswith("}id"))
                parts = {part.lower(): part for part in self._archive.namelist()}
                path = posixpath.normpath(posixpath.join("/xl", target))[1:].lower()
                return self._scan_xlsx(self._read(parts[path]))
        return self._marks.get(name, Marks())

    def _percent_styles(self) -> set[bytes]:
        own = self._elements("xl/styles.xml", "{*}numFmts/{*}numFmt")
        codes = {"9": "%", "10": "%"} | {f.get("numFmtId"): f.get("formatCode", "") for f in own}
        return {
            str(number).encode()
            for number, style in enumerate(self._elements("xl/styles.xml", "{*}cellXfs/{*}xf"))
            # A % in quotes is only a letter, and scales nothing.
            if "%" in re.sub(r'"[^"]*"|[\\_*].', "", codes.get(style.get("numFmtId", ""), ""))
        }

    def _scan_xlsx(self, xml: bytes) -> Marks:
        marks, styles, zeros = Marks(), self._percent_styles(), []
        rows = max(map(int, _ROW.findall(xml)), default=0)
        width, filled, worked_out = 1, 0, False
        columns: dict[bytes, int] = {}
        for attributes, body in _CELL.findall(xml):
            filled += 1
            if not (at := _PLACE.search(attributes)):
                continue
            if at[1] not in columns:
                columns[at[1]] = sum((c - 64) * 26**i for i, c in enumerate(at[1][::-1]))
            rows, width = max(rows, int(at[2])), max(width, columns[at[1]])
            place = int(at[2]) - 1, columns[at[1]] - 1
            if styles and (style := _STYLE.search(attributes)) and style[1] in styles:
                marks.percents.append(place)
            if _FORMULA.search(body):
                value = _VALUE.search(body)
                if value is None and b'"str"' not in attributes:
                    marks.unsaved.append(place)
                elif value and value[1] == b"0":
                    zeros.append(place)
                else:
                    worked_out = True
        check_reach(rows, width, filled)
        # Some libraries save a 0 for every formula, and ask the spreadsheet to work them out.
        if not worked_out and b"fullCalcOnLoad" in self._read("xl/workbook.xml"):
            marks.unsaved += zeros
        return marks

    def _scan_ods(self) -> Iterator[tuple[str, Marks]]:
        """Follow the runs of rows and cells, in which a few bytes can stand for millions."""
        marks, row, column, rows, width, filled = Marks(), 0, 0, 0, 0, 0
        used = False
        percents: list[int] = []
        with self._archive.open("content.xml") as file:
            for _, element in ElementTree.iterparse(file):
                tag = element.tag.rpartition("}")[2]
                about = {name.rpartition("}")[2]: value for name, value in element.attrib.items()}
                if tag.endswith("table-cell"):
                    start, column = column, column + int(about.get("number-columns-repeated", 1))
                    if "value-type" in about or "formula" in about or len(element):
                        width, filled, used = max(width, column), filled + 1, True
                        check_reach(1, width, filled)
                        percents += (
                            range(start, column) if about.get("value-type") == "percentage" else ()
                        )
                elif tag == "table-row":
                    start, row = row, row + int(about.get("number-rows-repeated", 1))
                    rows = row if used else rows
                    check_reach(rows, width, filled)
                    marks.percents += [(r, c) for c in percents for r in range(start, row)]
                    column, used, percents = 0, False, []
                    element.clear()
                elif tag == "table":
                    check_reach(rows, width, filled)
                    yield about.get("name", ""), marks
                    marks, row, rows, width, filled = Marks(), 0, 0, 0, 0


def _scan_xlsb(data: bytes) -> None:
    """Walk a binary sheet's records, each a kind, a length and a body."""
    position, row, rows, width, filled = 0, 0, 0, 0, 0
    while position < len(data):
        kind, position = _varint(data, position)
        length, position = _varint(data, position)
        first = int.from_bytes(data[position : position + 4], "little")
        if kind == 0:  # a row
            row = first + 1
        elif 2 <= kind <= 11:  # a cell with a value
            rows, width, filled = max(rows, row), max(width, first + 1), filled + 1
        position += length
    check_reach(rows, width, filled)


def _varint(data: bytes, position: int) -> tuple[int, int]:
    value = 0
    for shift, byte in enumerate(data[position : position + 4]):
        value |= (byte & 127) << 7 * shift
        if byte < 128:
            return value, position + shift + 1
    return value, position + 4
