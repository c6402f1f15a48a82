import io
import json
import os
import zipfile

import jax
import numpy as np
import pytest
from scipy.stats import ortho_group

import cubnet_jax as cn
from cubnet_jax._engine.bound.known import KnownRegions
from cubnet_jax._engine.report import Trial, Tuning
from cubnet_jax._maps.axes import KNOTS, Axes, Faces
from cubnet_jax._maps.cascade import Cascade
from cubnet_jax._maps.cut import Cut
from cubnet_jax._maps.mixture import Mixture
from cubnet_jax._maps.rotation import Rotation
from cubnet_jax._maps.split import Split
from cubnet_jax._measures.frame import Frame
from cubnet_jax._nets.product import ProductGrid

NET, TURN = cn.sobol(5, 6), ortho_group.rvs(5, random_state=0)
MAPS = (
    Faces._build(gaps=np.full((2, 5), 1e-16), singular=np.eye(2, 5, dtype=bool)),
    Axes._build(levels=np.tile(1.1 * KNOTS, (5, 1))),
    Mixture.of(np.ones((1, 5)), TURN[None] / 3, np.ones(1), 2.0),
    Rotation.onto(TURN)._replace(widths=np.array([1.5, 1])),
    Rotation.onto(TURN[:, :2]),
    Cut([[True, False]], [False], [0.1], 3, (2, 3)),
    Cascade._build(owners=np.arange(2), inner=np.ones(2), count=2, steps=1),
    Split([0, -1, -1, 1, -1], 2),
)
TUNING = Tuning("a", "because é", (Trial("a", 4, np.inf, "chosen"),), np.arange(5.0), 7, 0.5)
RULES = [
    cn.Rule(NET),
    cn.Rule(cn.scramble(cn.interlace(cn.sobol(10, 6), 2), jax.random.key(0), "owen"), cn.yoshiki_nodes(3), "owen"),
    cn.Rule(NET, [cn.gaussian_nodes(5, weighted=True), *[cn.gaussian_nodes(3)] * 4], "shift")._replace(
        maps=MAPS,
        tuning=TUNING,
        unseen=KnownRegions(np.array([1e-9, 1e-4]), np.array([[0.5], [1e-3]])),
        frame=Frame(TURN, np.int32([[4, 0, 3, 1, 2]])),
    ),
    cn.Rule(NET)._replace(grid=ProductGrid((3, (-0.1, 2 / 3), 0, 17, 2), True)),
]


@pytest.mark.parametrize("rule", RULES, ids=["plain", "nested", "everything", "product"])
def test_every_kind_of_rule_comes_back_whole(rule, tmp_path):
    cn.save_rule(rule, tmp_path / "rule")
    loaded = cn.load_rule(tmp_path / "rule")
    assert jax.tree.structure(loaded) == jax.tree.structure(rule)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(rule), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    assert (repr(loaded), repr(loaded.tuning)) == (repr(rule), repr(rule.tuning))


def rewritten(path, header=(), rule=RULES[2], **arrays):
    cn.save_rule(rule, path)
    with np.load(path) as stored:
        content = dict(stored)
    content["header"] = np.frombuffer(json.dumps(json.loads(content["header"].tobytes()) | dict(header)).encode(), "u1")
    np.savez(path, **content | {name.replace("_", "."): array for name, array in arrays.items()})
    return path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": {"version": 4}}, "Upgrade"),
        ({"header": {"format": "other"}}, "no header"),
        ({"header": {"scramble": "none"}}, "scramble"),
        ({"header": {"maps": [{"kind": "os.system"}]}}, "unknown map"),
        ({"net_columns": np.array([print], object)}, "numbers"),
        ({"net_shift": np.zeros((4, 2), np.uint32)}, "wrong shape"),
        ({"nodes0_weights": np.ones(32)}, "sum to 1"),
        ({"nodes1_scores": np.zeros(8)}, "do not match"),
        ({"unseen_masses": -np.ones((2, 1))}, "unseen regions"),
        ({"unseen_masses": np.ones((3, 1))}, "unseen regions"),
        ({"unseen_probabilities": np.full(2, np.nan)}, "unseen regions"),
        ({"frame_factor": np.ones((5, 4))}, "its frame"),
        ({"frame_factor": np.full((5, 5), np.inf)}, "its frame"),
        ({"frame_ranks": np.int32([[4, 0, 3, 1, 1]])}, "its frame"),
        ({"map1_levels": np.zeros((5, len(KNOTS)))}, "axes would change"),
        ({"map2_inverses": np.eye(5)[None]}, "mixture would change"),
        ({"map3_left": 1.001 * TURN}, "rotation would change"),
        ({"map4_right": np.ones((2, 5))}, "rotation would change"),
    ],
)
def test_a_file_that_would_give_wrong_integrals_is_refused(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        cn.load_rule(rewritten(tmp_path / "rule.npz", **changes))


@pytest.mark.parametrize(
    "axes",
    [[3] * 4, [3, 3, 3, 3, 1], [3, 3, 3, 3, 2.5], [3, 3, 3, 3, [0.6, 0.5]], [3, 3, 3, 3, [1.5]], [500] * 5, [0] * 5, 7],
)
def test_a_product_rule_that_is_none_is_refused(axes, tmp_path):
    with pytest.raises(ValueError, match=r"rule\.npz"):
        cn.load_rule(rewritten(tmp_path / "rule.npz", {"grid": {"axes": axes, "gaussian": False}}, RULES[3]))


def test_damage_is_refused_or_harmless(tmp_path):
    path = tmp_path / "rule.npz"
    cn.save_rule(RULES[1], path)
    whole = path.read_bytes()
    for place in range(0, len(whole), 13):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match="damaged"):
            cn.load_rule(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            leaves = jax.tree.leaves(cn.load_rule(path))
        except ValueError:
            continue
        assert all(map(np.array_equal, leaves, jax.tree.leaves(RULES[1])))


def test_an_oversized_array_is_refused_before_it_is_allocated(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (2**40,)})
    with zipfile.ZipFile(tmp_path / "rule.npz", "w") as archive:
        archive.writestr("header.npy", header.getvalue())
    with pytest.raises(ValueError, match="too large"):
        cn.load_rule(tmp_path / "rule.npz")


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    cn.save_rule(RULES[1], tmp_path / "rule.npz")
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cn.save_rule(RULES[0], tmp_path / "rule.npz")
    assert os.listdir(tmp_path) == ["rule.npz"]
    assert cn.load_rule(tmp_path / "rule.npz").scramble == "owen"


def test_write_net_points_here(tmp_path):
    with pytest.raises(TypeError, match="save_rule"):
        cn.write_net(RULES[0], tmp_path / "net.txt")
