"""Parsers for files that hold no matrices, but the vectors that they follow from."""

import re

import numpy as np

from ..._base.bits import DIGITS
from ..net import MAX_COLUMNS
from ..sobol import MAX_DIM, MAX_M, direction_columns, joe_kuo_table
from .formats import SOBOL_COLUMNS, Content, check_components, check_count, check_initial, cut_short, lone_numbers
from .text import Document


def polynomial_lattice(document: Document) -> Content:
    """Column c of coordinate j holds the digits of x**c a_j(x) / Q(x), for the modulus Q and the vector a."""
    data, lone = document.data, lone_numbers(document)
    if lone < len(data):
        raise document.error(data[lone], "a polynomial lattice rule has one number a line. Check format=.")
    numbers = [line.values[0] for line in data]
    has_base = "plattice" in keywords(document)  # LDData's header starts with the base
    first = 1 if has_base else 0
    if has_base and numbers[0] != 2:
        raise document.error(data[0], f"the base is {numbers[0]}, and only base 2 is supported.")
    if len(numbers) < first + 4:
        raise document.error(data[-1], "the file ends before its generating vector. It is truncated.")
    dim, factor, components = numbers[first : first + 3]
    fits_interlaced_header = components == dim * factor and len(numbers) == first + 5 + components
    interlaced = "interlac" in data[first + 1].comment.lower() or fits_interlaced_header
    if interlaced:
        check_components(document, dim, factor, components)
    else:
        factor = 1
    start = first + (5 if interlaced else 3)
    check_count(document, max(len(numbers) - start, 0), dim * factor)
    degree, modulus = numbers[start - 2 : start]
    if not 1 <= degree <= MAX_COLUMNS or modulus.bit_length() != degree + 1:
        cause = f"the modulus {modulus} must have the degree k = {degree}, between 1 and {MAX_COLUMNS}."
        raise document.error(data[start - 1], f"{cause} Mend the header, or check format=.")
    for line in data[start:]:
        if line.values[0] >> degree:
            raise document.error(line, f"{line.values[0]} is no polynomial of a degree below k = {degree}.")
    # As in the rule's definition, points have k digits; LatNet Builder's own matrices have the same.
    expansions = [_quotient(a << 2 * degree, modulus) for a in numbers[start:]]
    columns = [[(e >> degree - c & 2**degree - 1) << DIGITS - degree for c in range(degree)] for e in expansions]
    return Content(np.array(columns, np.uint64), degree, degree, factor)


def _quotient(a: int, b: int) -> int:
    """Of polynomials over GF(2), with bit i the coefficient of x**i."""
    quotient = 0
    while (shift := a.bit_length() - b.bit_length()) >= 0:
        quotient, a = quotient | 1 << shift, a ^ b << shift
    return quotient


def initial_numbers(document: Document) -> Content:
    """Initial direction numbers alone, from dimension 2, for Joe and Kuo's polynomials in their order."""
    lone = lone_numbers(document)
    # The row of dimension 2 is a lone 1, and that of dimension 3 has two numbers.
    size = lone - 1 if lone > 1 else 1
    header, body = document.data[:size], document.data[size:]
    if not lone or size > 4:
        raise document.error(document.data[0], "expected one to four header numbers, then a 1. Check format=.")
    numbers = [line.values[0] for line in header]
    factor = 1
    if size >= 3:
        check_components(document, *numbers[:3])
        factor = numbers[1]
    check_count(document, len(body) + 1, numbers[0] * factor)
    if len(body) >= MAX_DIM:
        raise document.error(body[-1], f"Joe and Kuo's polynomials end at dimension {MAX_DIM}. Use 'soboljk' rows.")
    polynomials, known = (part[: len(body) + 1] for part in joe_kuo_table())
    initial = np.zeros((len(polynomials), MAX_M), np.uint64)
    for j, line in enumerate(body, start=1):
        degree = int(polynomials[j]).bit_length() - 1
        if len(line.values) != degree:
            cause = f"{len(line.values)} direction numbers where dimension {j + 1} needs {degree}."
            raise document.error(line, f"{cause} The line is truncated, wrapped or joined.")
        check_initial(document, line, line.values)
        initial[j, :degree] = line.values
    differs = np.argwhere(initial[1:, : known.shape[1]] != known[1:]).tolist()
    if document.open_ended and len(body) > 1 and differs == [[len(body) - 1, len(body[-1].values) - 1]]:
        raise cut_short(document)
    return Content(direction_columns(polynomials, initial, MAX_M), None, SOBOL_COLUMNS, factor)


def keywords(document: Document) -> list[str]:
    """The comments above the first number, in lower case."""
    return [line.comment.lower() for line in document.comments if line.number < document.data[0].number]


def detect(document: Document) -> str | None:
    """The format, if it is one of these two."""
    notes, lone = keywords(document), lone_numbers(document)
    if "plattice" in notes or any(note.startswith("parameters for a polynomial lattice") for note in notes):
        return "plattice" if lone == len(document.data) else None
    if "sobol" in notes[:1] or any(note.startswith("parameters m_{j,c} for sobol") for note in notes):
        return "sobol"
    numbers = [line.values[0] for line in document.data[:lone]]
    if lone == len(document.data) > 3 and lone == numbers[0] + 3 and numbers[2].bit_length() == numbers[1] + 1:
        # A matrix of one column has this shape too, with 2 or 3 bits.
        return "plattice" if numbers[1] > 1 else None
    rows = [len(line.values) for line in document.data[lone : lone + 2]]
    return "sobol" if 2 <= lone <= 5 and numbers[-1] == 1 and rows == [2, 3] else None


def refuse_ordinary_lattice(document: Document) -> None:
    """Its numbers would pass for columns in some formats."""
    if lone_numbers(document) < len(document.data):
        return
    named = [line for line in document.comments if re.match(r"lattice$|parameters for a lattice", line.comment.lower())]
    numbers = [line.values[0] for line in document.data]
    # Dimensions, points, and a vector below that which starts with 1. One-column matrices with a header have one
    # line more; without a header they start with an odd number, 1 as a rule.
    shaped = len(numbers) == numbers[0] + 2 > 3 and numbers[2] == 1 and max(numbers[2:]) < numbers[1]
    if named or (shaped and not any("polynomial" in note or note == "dnet" for note in keywords(document))):
        raise document.error(
            (named or document.data)[0],
            "this is an ordinary 'lattice' rule, k z / n mod 1, which is not a digital net and has no generating "
            "matrices. Use a polynomial lattice rule or a net: in LatNet Builder, -c polynomial or -t net.",
        )
