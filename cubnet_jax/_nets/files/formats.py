"""A parser for each format."""

import re
import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._base.bits import DIGITS
from ..net import MAX_COLUMNS
from ..sobol import MAX_M, direction_columns, joe_kuo_table
from .text import Document, Line, integers

# Comments that start with this word carry what the dnet format has no field for.
SIGNATURE = "cubnet_jax"
# The version of those comments, so that a release can refuse a file from a later one.
VERSION = 1
# Direction numbers give any number of columns. By default take as many as 32-bit generators of Sobol' points do.
SOBOL_COLUMNS = 32


class Content(NamedTuple):
    """What a file holds. Columns and shift are uint64, the highest bit the top row."""

    columns: np.ndarray  # (components, most columns)
    rows: int | None  # None for direction numbers, whose matrices are square
    m: int  # columns to take by default
    factor: int = 1  # the interlacing factor: components still to be interlaced into each coordinate
    interlacing: int | None = None  # the order of rows that are interlaced already, if the file says
    shift: np.ndarray | None = None


def checksum(rows: Iterable[Iterable[int]]) -> int:
    """Of the numbers alone, so that it survives any change of encoding, spacing or comments."""
    return zlib.crc32(" ".join(str(value) for row in rows for value in row).encode())


def lone_numbers(document: Document) -> int:
    """How many lines at the start hold a single number."""
    return next((i for i, line in enumerate(document.data) if len(line.values) > 1), len(document.data))


def dnet(document: Document) -> Content:
    (base, dim, size, bits), body = _header(document, "base", "dimensions", "columns", "bits")
    if base != 2:
        raise document.error(document.data[0], f"the base is {base}, and only base 2 is supported.")
    count = len(body[0].values)
    if size not in (count, 2**count):
        cause = f"{count} columns, but the header's third number is {size}, neither {count} nor 2**{count}."
        raise document.error(body[0], f"{cause} The line is truncated or the header wrong.")
    return _with_directives(document, Content(_matrices(document, body, dim, count, bits), bits, count))


def latnetbuilder(document: Document) -> Content:
    lone = lone_numbers(document)
    # With one column every line is a lone number, and only the count of lines tells the two headers apart.
    interlaced = lone == 5 if lone < len(document.data) else lone not in range(4 + document.data[0].values[0])
    if interlaced:
        names = ("dimensions", "interlacing factor", "components", "columns", "bits")
        (dim, factor, components, count, bits), body = _header(document, *names)
        check_components(document, dim, factor, components)
    else:
        (components, count, bits), body = _header(document, "dimensions", "columns", "bits")
        factor = 1
    return Content(_matrices(document, body, components, count, bits), bits, count, factor)


def mps_col(document: Document) -> Content:
    body, count = document.data, len(document.data[0].values)
    _check_shape(document, body, len(body), count)
    if document.open_ended and len(body) == 1:
        raise document.error(body[0], "a lone unfinished line may be truncated. If it is whole, end it with a newline.")
    if document.open_ended and len(body) > 8:
        lengths = [line.values[-1].bit_length() for line in body]
        if max(lengths[:-1]) - min(lengths[:-1]) <= 1 and lengths[-1] < min(lengths[:-1]) - 1:
            raise cut_short(document)
    bits = max(max(line.values) for line in body).bit_length()
    columns = np.array([[value & (2**DIGITS - 1) for value in line.values] for line in body], np.uint64)
    return Content(reverse_bits(columns), min(max(bits, 1), DIGITS), count)


def direction_numbers(document: Document) -> Content:
    """Both ``joe_kuo`` and ``soboljk``, which differ only in what precedes the rows."""
    lone = lone_numbers(document)
    header, body = document.data[:lone], document.data[lone:]
    if lone > 4:
        raise document.error(header[4], "direction numbers follow at most four header numbers. Check format=.")
    polynomials, initial = np.ones(len(body) + 1, np.int64), np.zeros((len(body) + 1, MAX_M), np.uint64)
    for j, line in enumerate(body, start=1):
        _check_direction_line(document, line, j + 1)
        _, degree, inner, *numbers = line.values
        polynomials[j], initial[j, :degree] = 1 << degree | inner << 1 | 1, numbers
    factor = _declared_factor(document, header, len(polynomials))
    known = joe_kuo_table()[1]
    if document.open_ended and 1 < len(body) < len(known):
        differs = np.argwhere(initial[:, : known.shape[1]] != known[: len(initial)])[1:]
        if differs.tolist() == [[len(body), body[-1].values[1] - 1]]:
            raise cut_short(document)  # Joe and Kuo's table, but for the very last number
    return Content(direction_columns(polynomials, initial, MAX_M), None, SOBOL_COLUMNS, factor)


def reverse_bits(words: np.ndarray) -> np.ndarray:
    """Reverse the order of the 64 bits of each word."""
    return (
        np.packbits(np.unpackbits(words.byteswap().view(np.uint8)), bitorder="little")
        .view(np.uint64)
        .reshape(words.shape)
    )


def _header(document: Document, *names: str) -> tuple[list[int], list[Line]]:
    for line, name in zip(document.data, names, strict=False):
        if len(line.values) != 1:
            raise document.error(line, f"expected one number, the {name}, but found {len(line.values)}. Check format=.")
    if len(document.data) <= len(names):
        raise document.error(document.data[-1], "the file ends before its first matrix. It is truncated.")
    return [line.values[0] for line in document.data[: len(names)]], document.data[len(names) :]


def check_components(document: Document, dim: int, factor: int, components: int) -> None:
    if dim * factor != components or not 1 <= factor <= DIGITS:
        cause = f"{components} components are not {dim} dimensions times the interlacing factor {factor}."
        raise document.error(document.data[2], f"{cause} Mend the header, or check format=.")


def check_count(document: Document, found: int, declared: int) -> None:
    if found != declared:
        fix = "It is truncated" if found < declared else "It has extra lines"
        cause = f"the file has {found} dimensions, but its header declares {declared}. {fix}, or the header is wrong."
        raise document.error(document.data[-1], cause)


def _check_shape(document: Document, body: list[Line], dim: int, count: int) -> None:
    for line in body:
        if len(line.values) != count:
            cause = f"{len(line.values)} columns where {count} are expected. The line is truncated, wrapped or joined."
            raise document.error(line, cause)
    if count > MAX_COLUMNS:
        raise document.error(body[0], f"{count} columns, and the limit is {MAX_COLUMNS}. Keep the first ones.")
    check_count(document, len(body), dim)


def _matrices(document: Document, body: list[Line], dim: int, count: int, bits: int) -> np.ndarray:
    """Columns whose top row is the highest of ``bits`` bits."""
    if not 1 <= bits <= DIGITS:
        raise document.error(document.data[-len(body) - 1], f"{bits} bits, and 1 to {DIGITS} are supported.")
    _check_shape(document, body, dim, count)
    for line in body:
        if max(line.values) >> bits:
            raise document.error(line, f"{max(line.values)} does not fit the {bits} bits that the header declares.")
    columns = np.array([line.values for line in body], np.uint64) << np.uint64(DIGITS - bits)
    if document.open_ended and columns.size > 8:
        # Square matrices padded with zero rows: a number that lost its last decimals spills into the padding.
        spills = columns.ravel() & np.uint64(2 ** (DIGITS - count) - 1) > 0
        if spills[-1] and not spills[:-1].any():
            raise cut_short(document)
    return columns


def cut_short(document: Document) -> ValueError:
    cause = "the last number does not fit the rest of the file, which seems truncated."
    return document.error(document.data[-1], f"{cause} If it is whole, end it with a newline.")


def _check_direction_line(document: Document, line: Line, expected: int) -> None:
    if line.values[0] != expected:
        raise document.error(line, f"dimension {line.values[0]} where {expected} is expected. Rows count up from 2.")
    if len(line.values) < 4 or len(line.values) != 3 + line.values[1]:
        cause = "expected d, the degree s, a, and s direction numbers."
        raise document.error(line, f"{cause} The line is truncated, wrapped or joined.")
    _, degree, inner, *numbers = line.values
    if degree > MAX_M or inner >> (degree - 1):
        raise document.error(
            line, f"a={inner} and s={degree} are no polynomial: a < 2**(s-1) and s <= {MAX_M} must hold."
        )
    check_initial(document, line, numbers)


def check_initial(document: Document, line: Line, numbers: list[int]) -> None:
    for i, number in enumerate(numbers, start=1):
        if number % 2 == 0 or number >> i:
            raise document.error(line, f"the direction number m_{i} = {number} must be odd and below 2**{i}.")


def _declared_factor(document: Document, header: list[Line], found: int) -> int:
    """Check the count of direction-number rows against any header, and return the interlacing factor."""
    numbers = [line.values[0] for line in header]
    if not numbers:
        stated = (re.fullmatch(r"(\d{1,9})\s+dimensions", line.comment) for line in document.comments)
        for match in filter(None, stated):
            check_count(document, found, int(match[1]))
        return 1
    if len(numbers) >= 3:
        check_components(document, *numbers[:3])
    interlaced = len(numbers) >= 3 or (len(numbers) == 2 and "interlac" in header[1].comment.lower())
    if len(numbers) == 2 and not interlaced and found != numbers[0] and found == numbers[0] * numbers[1]:
        interlaced = True
    factor = numbers[1] if interlaced else 1
    check_count(document, found, numbers[0] * factor)
    return factor


def _with_directives(document: Document, content: Content) -> Content:
    """Apply the comments of `write_net`."""
    for line in document.comments:
        match line.comment.split():
            case [word, "format" | "interlacing" | "shift" | "crc32" as name, *tokens] if word == SIGNATURE:
                values = integers(document, line.number, tokens)
            case _:
                continue
        if name == "format":
            if values != [VERSION]:
                raise document.error(line, f"format {values} is unknown to this release. Upgrade cubnet_jax.")
        elif name == "crc32":
            if values != [checksum(row.values for row in document.data)]:
                cause = "the numbers do not match this checksum, so the file is truncated or changed."
                raise document.error(line, f"{cause} If you edited it on purpose, delete this line.")
        elif name == "interlacing" and len(values) == 1 and 1 <= values[0] <= DIGITS:
            content = content._replace(interlacing=values[0])
        elif name == "shift" and len(values) == len(content.columns) and not max(values) >> DIGITS:
            content = content._replace(shift=np.array(values, np.uint64))
        else:
            raise document.error(line, f"the {name} does not fit the net. Restore this line or delete it.")
    return content
