"""Writing a net."""

import os

import numpy as np

from ..._base import bits, checks
from ..._base.paths import write_atomically
from ..net import DigitalNet, check_net, strings
from .formats import SIGNATURE, VERSION, checksum
from .text import MAX_BYTES


def write_net(net: DigitalNet, path: str | os.PathLike[str]) -> None:
    """Write a net in LDData's ``dnet`` format, which `read_net` reads back whole.

    The write is atomic: an existing file is replaced entirely or not at all. A shift and the interlacing
    order go into comments, which other programs ignore. QMCPy needs a name that ends in ``.txt``.

    Examples
    --------
    >>> cn.write_net(cn.sobol(3, 10), "net.txt")
    >>> cn.read_net("net.txt", dim=2, m=8)
    DigitalNet(dim=2, m=8, rows=10)
    """
    if isinstance(getattr(net, "net", None), DigitalNet):
        raise TypeError(
            "net is a Rule, and a dnet file would lose its nodes, scramble and maps. Use save_rule(rule, path), or "
            "write_net(rule.net, path) for the matrices alone."
        )
    if checks.is_traced(check_net(net)):
        raise TypeError("net is traced, and has no values to write. Return it from jit, then write it.")
    if strings(net).seeds is not None:
        raise ValueError(
            "net has a nested scramble, which a dnet file cannot hold. Write it unscrambled, and keep the key."
        )
    if net.m == 0:
        raise ValueError("net has m=0, and a dnet file needs at least one column. Write a larger net.")
    matrices = (bits.join(strings(net).columns) >> np.uint64(bits.DIGITS - net.rows)).tolist()
    header = {"base": 2, "dimensions": net.dim, "points": 2**net.m, "bits": net.rows}
    shift = bits.join(strings(net).shift)
    directives = [f"format {VERSION}", f"interlacing {net.interlacing}"]
    if shift.any():
        directives.append("shift " + " ".join(map(str, shift.tolist())))
    directives.append(f"crc32 {checksum([header.values(), *matrices])}")
    lines = [
        "# dnet",
        *(f"# {SIGNATURE} {directive}" for directive in directives),
        *(f"{value} # {name}" for name, value in header.items()),
        *(" ".join(map(str, columns)) for columns in matrices),
    ]
    content = ("\n".join(lines) + "\n").encode()
    if len(content) > MAX_BYTES:
        raise ValueError(
            f"net needs {len(content) >> 20} MiB, above read_net's {MAX_BYTES >> 20}. Use fewer dimensions."
        )
    write_atomically(path, content)
