"""From the bytes of a file to lines of integers."""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

# A file is read whole, so a wrong one must not fill the memory.
MAX_BYTES = 64 * 2**20
# Room for a column of over 1,000 bits. Python's ``int`` is slow on far longer numbers, or refuses them.
_MAX_DECIMALS = 400
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Line(NamedTuple):
    number: int
    values: list[int]
    comment: str


@dataclass
class Document:
    """The lines that hold integers, and the lines that hold only a comment."""

    path: Path
    data: list[Line] = field(default_factory=list)
    comments: list[Line] = field(default_factory=list)
    titled: bool = False  # starts with Joe and Kuo's column titles
    open_ended: bool = False  # ends in a digit of its data, so that the last number may have been cut

    def error(self, line: Line | int, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {line if isinstance(line, int) else line.number}: {cause}")


def load(path: Path) -> Document:
    """Read and tokenise a file."""
    with path.open("rb") as stream:
        raw = stream.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise ValueError(f"{path} is too large: the limit is {MAX_BYTES >> 20} MiB. Cut it to the dimensions you need.")
    document = Document(path)
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _decode(raw, path)), start=1):
        content, marker, comment = line.replace("//", "#").partition("#")  # LatNet Builder writes both
        tokens = content.split()
        document.open_ended = not marker and content[-1:].isdigit()
        if not tokens:
            if marker:
                document.comments.append(Line(number, [], comment.strip("# \t\xa0")))
        elif not document.data and [token.lower() for token in tokens[:3]] == ["d", "s", "a"]:
            document.titled = True
        else:
            document.data.append(Line(number, integers(document, number, tokens), comment))
    if not document.data:
        raise document.error(number, "the file holds no numbers. It is empty or truncated.")
    return document


def integers(document: Document, number: int, tokens: list[str]) -> list[int]:
    """Parse plain decimal integers, and nothing else that ``int`` would take."""
    for token in tokens:
        if not (token.isascii() and token.isdigit() and len(token) <= _MAX_DECIMALS):
            raise document.error(
                number,
                f"{token[:30]!r} is not a non-negative decimal integer. Separate integers with spaces or tabs, "
                "and start comments with #.",
            )
    return list(map(int, tokens))


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for bom, name in _BOMS if raw.startswith(bom)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:  # UTF-16 without a mark; the first character is ASCII
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Other code pages differ only inside comments: a replaced character among the numbers is refused later.
    text = raw.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. If it is compressed, unpack it first.")
    return text
