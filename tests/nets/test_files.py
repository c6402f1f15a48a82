import os

import numpy as np
import pytest
import qmcpy
from support import random_net, same_net

import cubnet_jax as cn

SOBOL = cn.sobol(4, 6)
DIRECTIONS = "2 1 0 1\n3 2 1 1 3\n4 3 1 1 3 1\n"


def lines(net, bits, lowest_first=False):
    """Each column as an integer, spelt out digit by digit."""

    def number(column):
        digits = "".join(map(str, column)).ljust(bits, "0")
        return str(int(digits[::-1] if lowest_first else digits, 2))

    return "".join(" ".join(map(number, matrix.T)) + "\n" for matrix in np.asarray(net.matrices()))


FILES = {
    "dnet": "# dnet\n2 # base\n4\n64 # points\n32\n" + lines(SOBOL, 32),
    "dnet with k": "2\n4\n6\n64\n" + lines(SOBOL, 64),
    "latnetbuilder": "# Merit: 5\n4 # 4 dimensions\n6 # k\n31 # r\n" + lines(SOBOL, 31),
    "mps_col": lines(SOBOL, 6, lowest_first=True),
    "joe_kuo": "d s a m_i\n" + DIRECTIONS,
    "soboljk": "# soboljk\n# 4 dimensions\n" + DIRECTIONS,
    "soboljk with a count": "4 # 4 dimensions\n" + DIRECTIONS,
    "soboljk with two numbers": "4\n1\n" + DIRECTIONS,
}
SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "comments": lambda text: ("# café\n" + text + "# end\n").encode("cp1252"),
    "no final newline": lambda text: text.rstrip().encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="net.txt", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return cn.read_net(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("name", FILES)
def test_every_format_however_it_is_saved(name, read):
    for saved, encode in SAVED.items():
        assert same_net(read(encode(FILES[name]), m=6), SOBOL), saved
    assert same_net(read(FILES[name], dim=2, m=3, format=name.split()[0]), cn.sobol(2, 3))


def test_interlaced_files_keep_their_order(read):
    woven = cn.interlace(SOBOL, 2)
    for net in [
        read("2\n2\n4\n6\n31\n" + lines(SOBOL, 31)),
        read("2\n2\n4\n" + DIRECTIONS, m=6),
        read("2\n2 # Interlacing factor\n" + DIRECTIONS, m=6),
        read(lines(woven, 12, lowest_first=True), "net.col"),
    ]:
        assert same_net(net, woven)
        assert net.interlacing == 2
    dense = "2\n2\n4\n8\n" + lines(random_net(0, 2, 8, 4), 8)
    assert [
        read(dense).interlacing,
        read(dense, "nx_alpha3.txt").interlacing,
        read(dense, interlacing=2).interlacing,
    ] == [1, 3, 2]


def test_values_past_64_bits_keep_their_top_rows(read):
    matrices = np.asarray(read(f"1 2\n{2**70 + 2**63 + 1} 4\n", "wide.col").matrices())
    assert np.argwhere(matrices[1]).tolist() == [[0, 0], [2, 1], [63, 0]]


@pytest.mark.parametrize("name", ["dnet", "latnetbuilder", "soboljk", "soboljk with a count"])
def test_no_truncation_goes_unnoticed(name, read):
    text = FILES[name].rstrip()
    for length in range(len(text)):
        with pytest.raises(ValueError, match=r"line \d+: "):
            read(text[:length])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (FILES["dnet"].replace("2 # base", "3"), {}, "line 2: the base is 3"),
        (FILES["dnet"].replace("64 # points", "128"), {}, "line 6: 6 columns"),
        (FILES["dnet"].replace("\n32\n", "\n31\n"), {}, "line 6: .* does not fit the 31 bits"),
        (FILES["dnet"] + "1 1 1 1 1 1\n", {}, "line 10: .* extra lines"),
        (FILES["dnet"], {"dim": 5}, "line 9: dim=5, .* 4 dimensions"),
        (FILES["dnet"], {"m": 7}, "m=7, .* 6 columns"),
        (FILES["dnet"], {"format": "latnetbuilder"}, "line 5"),
        (FILES["dnet"], {"format": "csv"}, "format must be one of"),
        (FILES["joe_kuo"].replace("1 3 1\n", "1 2 1\n"), {}, "line 4: .* must be odd"),
        (FILES["joe_kuo"].replace("3 2 1 1 3\n", ""), {}, "line 3: dimension 4 where 3"),
        (FILES["mps_col"].replace(" ", ","), {}, "line 1: .* not a non-negative decimal integer"),
        (FILES["mps_col"][:-8], {}, "line 4: .* truncated"),
        (lines(SOBOL, 32), {}, "line 1: .* ambiguous"),
        ("# lattice\n3\n8\n1\n3\n5\n", {}, "line 1: .*'lattice'"),
        (b"\x1f\x8b\x08\x00\x00", {}, "not a text file"),
    ],
)
def test_faults_are_named(content, options, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_the_size_limit(tmp_path):
    path = tmp_path / "huge.txt"
    path.touch()
    os.truncate(path, 2**27)
    with pytest.raises(ValueError, match="64 MiB"):
        cn.read_net(path)


def test_written_nets_read_back_whole(tmp_path, key):
    path = tmp_path / "net.txt"
    for net in [
        SOBOL,
        cn.sobol(1, 1),
        random_net(1, 3, 64, 64),
        cn.scramble(cn.interlace(SOBOL, 2), key),
        cn.design_net([1, 0.5], 6),
    ]:
        cn.write_net(net, path)
        back = cn.read_net(path)
        assert same_net(back, net)
        assert (back.rows, back.interlacing) == (net.rows, net.interlacing)
    path.write_text(path.read_text()[:-2])
    with pytest.raises(ValueError, match="truncated"):
        cn.read_net(path)


def test_format_version_1(read):
    text = (
        "# dnet\n# cubnet_jax format 1\n# cubnet_jax interlacing 2\n# cubnet_jax shift 2305843009213693952\n"
        "# cubnet_jax crc32 1460020207\n2 # base\n1 # dimensions\n4 # points\n2 # bits\n2 1\n"
    )
    net = read(text)
    assert (cn.points(net).ravel().tolist(), net.interlacing) == ([0.125, 0.625, 0.375, 0.875], 2)
    with pytest.raises(ValueError, match="Upgrade"):
        read(text.replace("format 1", "format 2"))


def test_qmcpy_reads_what_is_written(tmp_path, monkeypatch):
    # QMCPy would look for the name on the web before it tries the disk.
    monkeypatch.setattr(np.lib.npyio.DataSource, "exists", lambda self, path: os.path.exists(path))
    for net in (SOBOL, cn.interlace(SOBOL, 2), cn.design_net([1, 0.5], 6)):
        cn.write_net(net, tmp_path / "net.txt")
        peer = qmcpy.DigitalNetB2(net.dim, randomize="FALSE", generating_matrices=str(tmp_path / "net.txt"))
        assert np.array_equal(peer(64, warn=False), cn.points(net))


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch, key):
    path = tmp_path / "net.txt"
    cn.write_net(SOBOL, path)
    with pytest.raises(ValueError, match="nested scramble"):
        cn.write_net(cn.scramble(SOBOL, key, "owen"), path)

    def disc_full(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", disc_full)
    with pytest.raises(OSError, match="no space"):
        cn.write_net(cn.sobol(2, 2), path)
    assert list(tmp_path.iterdir()) == [path]
    assert same_net(cn.read_net(path), SOBOL)


@pytest.mark.parametrize("title", ["", "# Parameters for a polynomial lattice rule in base 2\n", "# plattice\n2\n"])
def test_polynomial_lattice_rules(title, read):
    def point(n, a):
        """Four digits of n(x) a(x) / (x**4 + x + 1), by long division."""
        product = np.convolve(*([v >> i & 1 for i in (3, 2, 1, 0)] for v in (n, a)))
        return np.polydiv([*product, 0, 0, 0, 0], [1, 0, 0, 1, 1])[0][-4:] % 2 @ 0.5 ** np.arange(1, 5)

    net = read(title + "4\n4\n19\n1\n11\n7\n13\n")
    np.testing.assert_array_equal(cn.points(net), [[point(n, a) for a in (1, 11, 7, 13)] for n in range(16)])
    woven = read(title + "2\n2 // Interlacing factor\n4\n4\n19\n1\n11\n7\n13\n", format="plattice")
    assert same_net(woven, cn.interlace(net, 2))
    for damaged in ("4\n4\n19\n1\n11\n7\n", "4\n4\n9\n1\n11\n7\n13\n", "4\n4\n19\n1\n11\n7\n16\n"):
        with pytest.raises(ValueError, match=r"line \d+: "):
            read(title + damaged, format="plattice")


def test_initial_numbers_alone_and_interlaced_direction_numbers(read):
    initial = "1\n1 3\n1 3 1\n"
    assert same_net(read("4\n" + initial, m=6), SOBOL)
    for text in ("2\n2\n4\n" + initial, "2\n2\n4\n6\n" + DIRECTIONS):
        assert same_net(read(text, m=6), cn.interlace(SOBOL, 2))
    with pytest.raises(ValueError, match=r"line 4: .* needs 3"):
        read("4\n" + initial[:-3], format="sobol")


@pytest.mark.parametrize("format", [None, "mps_col", "plattice", "latnetbuilder"])
@pytest.mark.parametrize("title", ["", "# Parameters for a lattice rule\n"])
def test_an_ordinary_lattice_is_refused_as_such(title, format, read):
    with pytest.raises(ValueError, match="not a digital net"):
        read(title + "3\n64\n1\n19\n27\n", format=format)
