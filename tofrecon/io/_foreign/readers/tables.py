"""Images as tables of text: CSV, or numbers between tabs or spaces."""

import csv
import re
import warnings
from pathlib import Path

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign.readers.container import Container, Index
from tofrecon.io._limits import check_size
from tofrecon.io._listing import ArrayInfo
from tofrecon.io._text import printable, read_text, without_invisibles

_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|infinity|nan)", re.IGNORECASE)
_MISSING = ("", "na", "n/a", "#n/a", "null")
# A spreadsheet's errors in any language, such as #DIV/0!, #¡VALOR!, #NV and Err:502, and its ###.
_ERROR = re.compile(r"#[¡¿]?[^\W\d_a-z][^\sa-z]*|#{3,}|Err:\d+")
_MAY_BE_THOUSANDS = re.compile(r"[-+]?(?:[1-9]\d{0,2},\d{3}|\d{1,3})|")
# The cells of each line, by its number.
Rows = dict[int, list[str]]


class TableFile(Container):
    """A text file with a row of pixels in each line. Titles, and row and column numbers, are skipped.

    Empty cells are missing pixels, also where they fill whole rows and columns.
    """

    kind = "table of text"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        check_size(str(path), (path.stat().st_size,))
        text = without_invisibles(read_text(path))
        try:
            self._values = _numbers(_pixels(_with_decimal_points(_cells(text), ";" in text)))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        self.entries[""] = ArrayInfo(self._values.shape, self._values.dtype)

    def _read_stored(self, name: str, index: Index) -> np.ndarray:
        return self._values[index]


def _cells(text: str) -> Rows:
    """The cells of each line that is no comment, by line number.

    A line that starts with a spreadsheet's error, such as #N/A, is no comment if it is as long as a row.
    """
    lines = {number: line for number, line in enumerate(text.splitlines(), 1) if line.strip(' "')}
    marked = {number for number, line in lines.items() if line.lstrip().startswith(("#", "%"))}
    lines = {n: line for n, line in lines.items() if n not in marked or _ERROR.match(line.lstrip())}
    filled = [number for number, line in lines.items() if line.strip(' \t,;|"')]
    if not filled:
        return {}
    plain = [number for number in filled if number not in marked] or filled
    rows = _split(lines, lines[middle := plain[len(plain) // 2]])
    return {
        number: ["n/a" if _ERROR.fullmatch(cell) else cell for cell in row]
        for number, row in rows.items()
        if number not in marked or (len(row) == len(rows[middle]) and _ERROR.fullmatch(row[0]))
    }


def _split(lines: dict[int, str], middle: str) -> Rows:
    delimiter = next((mark for mark in ";|" if mark in middle), None)
    if delimiter is None and "," in middle and not re.search(r"\d\s+[-+]?\d", re.sub('"[^"]*"', "", middle)):
        delimiter = ","
    if delimiter is None and "\t" not in middle.strip() and len(middle.split()) > 1:
        return {number: line.split() for number, line in lines.items()}
    return {
        number: [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter or "\t", skipinitialspace=True))
        ]
        for number, line in lines.items()
    }


def _with_decimal_points(rows: Rows, has_semicolons: bool) -> Rows:
    """The rows with decimal commas turned into points. Commas that may mark thousands are refused."""
    cells = [cell for row in rows.values() for cell in row if re.fullmatch(r"[-+\d.,eE]*\d", cell)]
    first = next((cell for cell in cells if "," in cell), None)
    if first is None:
        # Where semicolons separate, a point is not the decimal mark.
        dotted = next((cell for cell in cells if "." in cell), None) if has_semicolons else None
        if dotted and all(_MAY_BE_THOUSANDS.fullmatch(cell.replace(".", ",")) for cell in cells):
            raise InputError(f"the point in {dotted!r} may mark thousands; save numbers without such marks")
        return rows
    if all(map(_MAY_BE_THOUSANDS.fullmatch, cells)) or any("." in cell for cell in cells):
        raise InputError(f"the comma in {first!r} may mark thousands; save numbers with only a decimal point")
    return {number: [cell.replace(",", ".") for cell in row] for number, row in rows.items()}


def _pixels(rows: Rows) -> Rows:
    """The rows without titles and numbering, and of one length."""
    first = next((number for number, row in rows.items() if _holds_pixels(row)), None)
    if first is None:
        raise InputError("it holds no rows of numbers; save one row of pixels in each line")
    titles = [number for number, row in rows.items() if number < first and _is_title(row)]
    title = rows[titles[-1]] if titles else []
    used = max(_filled_length(row) for number, row in rows.items() if number >= first)
    # A line of delimiters that is shorter than the rows of pixels is only a blank line.
    rows = {
        n: row for n, row in rows.items() if n > max(titles, default=0) and (any(row) or len(row) >= used > 1)
    }
    is_heading = _filled_length(title) >= used
    if not is_heading and len(title) >= used and first == titles[-1] + 2:
        # A spreadsheet pads its title with empty cells, and so also the blank line below it.
        rows.pop(first - 1, None)
    for number, row in rows.items():
        if len(row) < used:
            raise InputError(
                f"line {number} has {len(row)} values, and others have {used}; save one whole row of pixels "
                "in each line, and nothing below them"
            )
    width = min(map(len, rows.values()))
    if is_heading:
        width = min(width, _filled_length(title))
    elif width == used + 1 and all(all(row[:used]) for row in rows.values()):
        # Where no other cell is empty, an empty last one only shows that each line ends in a delimiter.
        width = used
    if not is_heading and (width > used or not any(rows[max(rows)])):
        warnings.warn(
            "a table's last rows or columns are empty, and count as missing pixels; if they are no part of "
            "the image, cut them off with --rows or --columns",
            DataWarning,
            stacklevel=2,
        )
    start = int(len(rows) > 3 and _counts_up([row[0] for row in rows.values()]))
    return {number: row[start:width] for number, row in rows.items()}


def _holds_pixels(row: list[str]) -> bool:
    filled = [cell for cell in row if cell.lower() not in _MISSING]
    is_numbering = len(filled) > 3 and _counts_up(filled)
    return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) > len(filled) and not is_numbering


def _is_title(row: list[str]) -> bool:
    return any(cell.lower() not in _MISSING for cell in row)


def _filled_length(row: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell), default=0)


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(number) for number in range(first, first + len(cells))] for first in (0, 1))


def _numbers(rows: Rows) -> np.ndarray:
    values = np.empty((len(rows), len(next(iter(rows.values())))))
    for index, (number, row) in enumerate(rows.items()):
        try:
            values[index] = [np.nan if cell.lower() in _MISSING else float(cell) for cell in row]
        except ValueError:
            cell = next(cell for cell in row if cell.lower() not in _MISSING and not _NUMBER.fullmatch(cell))
            raise InputError(
                f"line {number} holds '{printable(cell[:40])}', which is no number; save plain numbers"
            ) from None
    return values
