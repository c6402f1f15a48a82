"""A whole rule in a file. docs/file-formats.md describes the format."""

import dataclasses
import io
import json
import math
import os
import zipfile
from typing import Any

import jax
import numpy as np
from scipy.special import ndtr

from .._base import bits, checks
from .._base.paths import check_path, write_atomically
from .._maps.faces import Faces
from .._maps.kinds import KINDS
from .._maps.learnt import Map, total_cost
from .._maps.surrogate import MAX_TOTAL_DEGREE, Surrogate, by_order
from .._measures.frame import Frame
from .._nets.net import MAX_COLUMNS, DigitalNet, make_net, strings, with_strings
from .._nets.nodes import Nodes, NodeSets, scores
from .._nets.product import ProductGrid
from .bound.known import KnownRegions
from .report import Trial, Tuning
from .rule import Rule, check_rule

FORMAT = "cubnet_jax rule"
VERSION = 3
# These are far above what `tune` makes. They keep a file from someone else from exhausting memory or time.
MAX_BYTES = 2**28
_MOST_MAPS = 8
_MOST_COST = 2**12
_SURROGATE_ARRAYS = ("degrees", "knots", "spread")


def save_rule(rule: Rule, path: str | os.PathLike[str]) -> None:
    """Write a rule, with its nodes, scramble, maps and ``tuning``, to an ``.npz`` file that `load_rule` reads.

    The write is atomic: an existing file is replaced entirely or not at all. The name is used as it is given.

    Examples
    --------
    >>> cn.save_rule(cn.Rule(cn.sobol(3, 10), cn.kuperberg_nodes(4), "owen"), "rule.npz")
    >>> cn.load_rule("rule.npz")
    Rule(DigitalNet(dim=3, m=10, rows=10), Nodes(p=4, degree=9), scramble='owen')
    """
    if checks.is_traced(check_rule(rule)):
        raise TypeError("rule is traced, and has no values to write. Return it from jit, then save it.")
    sets = () if rule.nodes is None else rule.nodes.sets if isinstance(rule.nodes, NodeSets) else (rule.nodes,)
    arrays = {f"net.{name}": array for name, array in strings(rule.net)._asdict().items()}
    for i, one in enumerate(sets):
        arrays |= {f"nodes{i}.values": one.values, f"nodes{i}.weights": one.weights, f"nodes{i}.scores": scores(one)}
    for i, each in enumerate(rule.maps):
        arrays |= {f"map{i}.{name}": getattr(each, name) for name in each._leaves}
    for name in (*_SURROGATE_ARRAYS, "envelope") if rule.surrogate else ():
        arrays[f"surrogate.{name}"] = getattr(rule.surrogate, name)
    for part, fields in (("unseen", rule.unseen), ("frame", rule.frame)):
        arrays |= {} if fields is None else {f"{part}.{name}": array for name, array in fields._asdict().items()}
    arrays["tolerated_bias"] = rule.tolerated_bias
    tuning = None if rule.tuning is None else dataclasses.asdict(rule.tuning)
    arrays["tuning.weights"] = tuning and tuning.pop("weights")
    header = {
        "format": FORMAT,
        "version": VERSION,
        "arrays": [name for name, array in arrays.items() if array is not None],
        "net": {"rows": rule.net.rows, "interlacing": rule.net.interlacing},
        "scramble": rule.scramble,
        "nodes": {"sets": len(sets), "index": getattr(rule.nodes, "index", None)},
        "maps": [{"kind": type(one).__name__.lower()} | {n: getattr(one, n) for n in one._static} for one in rule.maps],
        "surrogate": rule.surrogate and {"gaussian": rule.surrogate.gaussian},
        "grid": rule.grid and dataclasses.asdict(rule.grid),
        "tuning": tuning,
    }
    arrays["header"] = np.frombuffer(json.dumps(header, default=np.generic.item).encode(), np.uint8)
    content = io.BytesIO()
    present: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    np.savez(content, **present)
    if content.tell() > MAX_BYTES:
        raise ValueError(
            f"rule needs {content.tell() >> 20} MiB, above load_rule's {MAX_BYTES >> 20}. Use fewer nodes."
        )
    write_atomically(path, content.getvalue())


def load_rule(path: str | os.PathLike[str]) -> Rule:
    """Read a rule that `save_rule` wrote. Nothing in the file is executed, and all of it is checked.

    Raises
    ------
    ValueError
        If the file is of another kind, damaged, above 256 MiB, or from a newer release.
    """
    file = check_path(path)
    with file.open("rb") as stream:
        content = stream.read(MAX_BYTES + 1)
    try:
        arrays = _arrays(content)
        header = json.loads(arrays.pop("header").tobytes()) if "header" in arrays else {}
        _require(header.get("format") == FORMAT, "it has no header of a rule")
        if header["version"] > VERSION:
            raise _RefusedError(
                f"has format {header['version']}, and this release reads {VERSION}. Upgrade cubnet_jax."
            )
        _require(set(header["arrays"]) == set(arrays), "its arrays are not those that its header lists")
        return _rule(header, arrays)
    except _RefusedError as error:
        raise ValueError(f"{file} {error}") from None
    except Exception as error:  # zipfile, NumPy and json each have their own, and any means the same.
        raise ValueError(
            f"{file} is damaged, or is not from save_rule: {str(error).rstrip('.') or type(error).__name__}. "
            "Copy it again, in binary mode. For a text file of matrices use read_net."
        ) from error


class _RefusedError(Exception):
    """A file that may be whole, but is not read."""


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _arrays(content: bytes) -> dict[str, np.ndarray]:
    """Sizes are checked before anything is unpacked or allocated."""
    too_large = _RefusedError(f"is too large: the limit is {MAX_BYTES >> 20} MiB, unpacked. Save a smaller rule.")
    if len(content) > MAX_BYTES:
        raise too_large
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > MAX_BYTES:
            raise too_large
        _require(all(m.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members), "unknown packing")
        arrays = {}
        for member in members:
            with archive.open(member) as packed:
                stream = io.BytesIO(packed.read(member.file_size + 1))
            _require(np.lib.format.read_magic(stream) == (1, 0), f"{member.filename} is not a plain array")
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
            _require(dtype.kind in "biuf" and dtype.itemsize <= 8, f"{member.filename} does not hold numbers")
            if math.prod(shape) * dtype.itemsize > MAX_BYTES:
                raise too_large
            stream.seek(0)
            array = np.lib.format.read_array(stream, allow_pickle=False)
            arrays[member.filename.removesuffix(".npy")] = array.astype(dtype.newbyteorder("="))
    return arrays


def _rule(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Rule:
    net = _net(arrays, **header["net"])
    sets = [_nodes(arrays, f"nodes{i}") for i in range(header["nodes"]["sets"])]
    index = header["nodes"]["index"]
    _require(len(sets) <= 1 if index is None else min(index) >= 0, "its nodes do not fit their index")
    rule = Rule(net, next(iter(sets), None) if index is None else [sets[i] for i in index], header["scramble"])
    _require(len(header["maps"]) <= _MOST_MAPS, "it has too many maps")
    maps = tuple(_map(arrays, f"map{i}", net.dim, **fields) for i, fields in enumerate(header["maps"]))
    _require(total_cost(maps) <= _MOST_COST, "its maps take too many evaluations")
    _require(not any(isinstance(one, Faces) for one in maps[1:]), "its maps are out of order")
    tolerated = arrays.get("tolerated_bias")
    _require(tolerated is None or (tolerated.shape == () and 0 <= tolerated <= 1), "its tolerated bias is no share")
    rule = rule._replace(maps=maps, tolerated_bias=tolerated, unseen=_unseen(arrays), frame=_frame(arrays))
    if header.get("surrogate") is not None:
        _require(rule.nodes is None, "it has both nodes and a sparse grid")
        rule = rule._replace(surrogate=_surrogate(arrays, net.dim, **header["surrogate"]))
    if header.get("grid") is not None:
        _require(rule.nodes is None and rule.surrogate is None, "it has a product rule beside nodes or a sparse grid")
        rule = rule._replace(grid=_grid(net.dim, **header["grid"]))
    if header["tuning"] is None:
        return rule
    found = header["tuning"]
    trials = tuple(Trial(str(name), int(count), float(gain), str(note)) for name, count, gain, note in found["trials"])
    texts, weights = (str(found["choice"]), str(found["reason"])), arrays.get("tuning.weights")
    return rule._replace(tuning=Tuning(*texts, trials, weights, int(found["evaluations"]), float(found["seconds"])))


def _net(arrays: dict[str, np.ndarray], rows: int, interlacing: int) -> DigitalNet:
    rows, interlacing = (
        checks.integer(*pair, 1, bits.DIGITS) for pair in (("rows", rows), ("interlacing", interlacing))
    )
    columns, shift, seeds = arrays["net.columns"], arrays["net.shift"], arrays.get("net.seeds")
    dim, m, _ = columns.shape
    expected = [(columns, (dim, m, 2)), (shift, (dim, 2))]
    if seeds is not None:
        expected.append((seeds, (dim, interlacing, 2)))
    sound = all(array is not None and (array.shape, array.dtype) == (shape, np.uint32) for array, shape in expected)
    _require(sound and dim > 0 and m <= MAX_COLUMNS, "its net has the wrong shape")
    return with_strings(make_net(columns, rows, shift, interlacing), seeds=jax.device_put(seeds))


def _nodes(arrays: dict[str, np.ndarray], name: str) -> Nodes:
    nodes, z = Nodes(arrays[f"{name}.values"], arrays.get(f"{name}.weights")), arrays.get(f"{name}.scores")
    if z is not None:
        sound = z.shape == nodes.values.shape and z.dtype.kind == "f" and np.isfinite(z).all()
        _require(sound and np.allclose(ndtr(z), nodes.values, 0, 1e-6), "its normal nodes do not match their values")
    return nodes._replace(_scores=z)


def _surrogate(arrays: dict[str, np.ndarray], dim: int, gaussian: bool) -> Surrogate:
    degrees, knots, spread = (arrays[f"surrogate.{name}"] for name in _SURROGATE_ARRAYS)
    fits = degrees.dtype == np.uint8 and degrees.shape[1:] == spread.shape == (dim,) and isinstance(gaussian, bool)
    _require(fits and knots.shape == (int(degrees.max()) + 1,), "its sparse grid has the wrong shape")
    _require(0 < degrees.sum(dtype=np.int64) <= MAX_TOTAL_DEGREE, "its sparse grid is empty or too large")
    inside = np.all(abs(knots) < 40 if gaussian else (knots > 0) & (knots < 1)) and np.all((spread >= 0) & (spread < 1))
    _require(inside and len(np.unique(knots)) == len(knots), "its sparse grid would change the integral")
    plain = Surrogate.of(degrees[by_order(degrees)], knots, spread, gaussian)
    if (envelope := arrays.get("surrogate.envelope")) is None:
        return plain
    fits = envelope.shape == plain.jumps.shape[1:] and envelope.dtype.kind == "f"
    whole = plain.enveloped(envelope) if fits else None
    _require(whole is not None, "the envelope of its sparse grid has the wrong shape, or vanishes")
    return whole or plain


def _grid(dim: int, axes: list[Any], gaussian: bool) -> ProductGrid:
    grid = ProductGrid(tuple(tuple(map(float, one)) if isinstance(one, list) else one for one in axes), gaussian)
    _require(len(axes) == dim and grid.is_valid(), "its product rule has the wrong shape, or is too large")
    return grid


def _unseen(arrays: dict[str, np.ndarray]) -> KnownRegions | None:
    if not any(name.startswith("unseen.") for name in arrays):
        return None
    probabilities, masses = (arrays[f"unseen.{name}"] for name in KnownRegions._fields)
    fits = masses.ndim == 2 and masses.size > 0 and probabilities.shape == masses.shape[:1]
    sound = all(part.dtype.kind == "f" and np.all((part >= 0) & (part < np.inf)) for part in (probabilities, masses))
    _require(fits and sound, "its unseen regions have the wrong shape, or are not positive numbers")
    return KnownRegions(probabilities, masses)


def _frame(arrays: dict[str, np.ndarray]) -> Frame | None:
    if not any(name.startswith("frame.") for name in arrays):
        return None
    frame = Frame(arrays["frame.factor"], arrays.get("frame.ranks"))
    _require(frame.is_valid(), "its frame has the wrong shape, or would change the integral")
    return frame


def _map(arrays: dict[str, np.ndarray], name: str, dim: int, kind: str, **static: Any) -> Map:
    _require(kind in KINDS and set(static) == set(KINDS[kind]._static), f"it has an unknown map, {kind!r:.40}")
    leaves = {field: arrays.get(f"{name}.{field}") for field in KINDS[kind]._leaves}
    static = {field: tuple(value) if isinstance(value, list) else value for field, value in static.items()}
    one = KINDS[kind]._build(**leaves, **static)
    whole = all(isinstance(value, int) for value in jax.tree.leaves(static))
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(leaves))
    _require(whole and finite and one.is_valid(dim), f"its {kind} would change the integral")
    return one
