"""Reading a net."""

import os
import re
from collections.abc import Callable

import numpy as np

from ..._base import bits, checks, gf2
from ..._base.paths import check_path
from ..net import DigitalNet, interlace, make_net
from . import formats, vectors
from .formats import Content
from .text import Document, load

PARSERS: dict[str, Callable[[Document], Content]] = {
    "dnet": formats.dnet,
    "latnetbuilder": formats.latnetbuilder,
    "mps_col": formats.mps_col,
    "joe_kuo": formats.direction_numbers,
    "soboljk": formats.direction_numbers,
    "sobol": vectors.initial_numbers,
    "plattice": vectors.polynomial_lattice,
}
_OTHER_KEYWORDS = ("shiftmod1", "dshift", "nuscramble", "lmscramble")


def read_net(
    path: str | os.PathLike[str],
    *,
    dim: int | None = None,
    m: int | None = None,
    format: str | None = None,
    interlacing: int | None = None,
) -> DigitalNet:
    """Read generating matrices from a text file of at most 64 MiB.

    Parameters
    ----------
    path : str or path
    dim, m : int, optional
        Keep the first coordinates and columns. By default all, and 32 columns from direction numbers; that
        is usually more points than you want to sum. Rows past the 64th are dropped.
    format : {"dnet", "latnetbuilder", "mps_col", "joe_kuo", "soboljk", "sobol", "plattice"}, optional
        By default detected from the content and the name.
    interlacing : int, optional
        The order of a net whose rows are already interlaced, so that `scramble` keeps it. By default taken
        from a comment of `write_net`, from interlaced Sobol' structure, or from ``alpha2`` in the name.

    Raises
    ------
    ValueError
        With the line and the cause, if the file is malformed, truncated or ambiguous.
    """
    if format is not None:
        checks.choice("format", format, tuple(PARSERS))
    document = load(check_path(path))
    vectors.refuse_ordinary_lattice(document)
    content = PARSERS[format or _detect(document)](document)
    components, most_m = content.columns.shape
    last = document.data[-1]
    dim = components // content.factor if dim is None else checks.integer("dim", dim, 1)
    if dim * content.factor > components:
        raise document.error(
            last, f"dim={dim}, but the file ends at {components // content.factor} dimensions. Lower dim."
        )
    m = content.m if m is None else checks.exponent(m, bits.DIGITS)
    if m > most_m:
        raise document.error(last, f"m={m}, but the file gives {most_m} columns, for 2**{most_m} points. Lower m.")
    if interlacing is not None:
        interlacing = checks.integer("interlacing", interlacing, 1, bits.DIGITS)
        if content.factor > 1 and interlacing != content.factor:
            raise ValueError(f"interlacing={interlacing}, but {path} declares {content.factor}. Leave it out.")

    streams = 1 if content.factor > 1 else interlacing or content.interlacing or _guess_interlacing(document, content)
    shift = None if content.shift is None else bits.split(content.shift[:dim])
    columns = bits.split(content.columns[: dim * content.factor, :m])
    net = make_net(columns, content.rows or max(m, 1), shift, streams)
    return interlace(net, content.factor) if content.factor > 1 else net


def _detect(document: Document) -> str:
    first = document.data[0]
    for line in document.comments:
        keyword = line.comment.lower()
        if line.number < first.number and keyword in ("dnet", "soboljk"):
            return keyword
        if line is document.comments[0] and keyword in _OTHER_KEYWORDS:
            raise document.error(line, f"LDData's {keyword!r} format is not supported. Export a 'dnet' file.")
    if document.titled:
        return "joe_kuo"
    if found := vectors.detect(document):
        return found
    if document.path.suffix.lower() == ".col" and len(first.values) > 1:
        return "mps_col"
    lone = formats.lone_numbers(document)
    if lone == len(document.data):
        # One column, or a header cut short: nothing but a comment can tell.
        notes = " ".join(line.comment for line in document.comments + document.data)
        if "binary output digits" in notes:
            return "latnetbuilder"
        cause = "every line has one number, so the file is truncated or its format ambiguous."
        raise document.error(document.data[-1], f"{cause} If it is whole, pass format=.")
    row = document.data[lone].values
    if lone <= 4 and row[:3] == [2, 1, 0] and len(row) == 4 and (lone or len(document.data) > 1):
        return "soboljk"
    if lone in (3, 4, 5):
        return "dnet" if lone == 4 else "latnetbuilder"
    if lone == 0 and _lowest_bit_is_top(formats.mps_col(document)):
        return "mps_col"
    cause = "without a known header the format and the order of bits are ambiguous."
    raise document.error(
        first, f"{cause} Restore the header, or pass format='mps_col' if the top row is the lowest bit."
    )


def _lowest_bit_is_top(content: Content) -> bool:
    """Whether bare columns are clearly better distributed read that way, and so not a dnet without its header."""
    sample = content.columns[:32, :16]
    flipped = formats.reverse_bits(sample) << np.uint64(bits.DIGITS - (content.rows or 0))

    def leading_ranks(columns: np.ndarray) -> int:
        sizes = range(1, columns.shape[1] + 1)
        return sum(gf2.rank([c >> (bits.DIGITS - k) for c in row[:k]]) for row in columns.tolist() for k in sizes)

    return leading_ranks(sample) > 1.1 * leading_ranks(flipped)


def _guess_interlacing(document: Document, content: Content) -> int:
    """A wrong guess is harmless: scrambling streams apart is valid for any net."""
    if content.rows is None:
        return 1
    for order in range(2, 9):
        # Interlaced unit upper triangular matrices: column c ends in `order` ones, at row order * (c + 1).
        count = min(content.columns.shape[1], content.rows // order)
        ends = np.array([bits.DIGITS - order * (c + 1) for c in range(count)], np.uint64)
        low = (np.uint64(2**order - 1) << ends) | (np.uint64(1) << ends) - np.uint64(1)
        if count >= 4 and np.all(content.columns[:, :count] & low == np.uint64(2**order - 1) << ends):
            return order
    named = re.search(r"alpha([2-9])(?!\d)", document.path.name)
    return int(named[1]) if named else 1
