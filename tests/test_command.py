import csv
import itertools
import time

import jax
import matplotlib.image
import numpy as np
import pytest
from support import python

from cubnet_jax import _devices, _paper
from cubnet_jax.__main__ import main


@pytest.mark.slow
def test_the_papers_errors(tmp_path):
    table, figure = tmp_path / "errors.csv", tmp_path / "errors.png"
    done = python("-W", "error", "-m", "cubnet_jax", "-m", 11, 12, 14, 17, "--csv", table, "--figure", figure)
    with table.open() as stream:
        rows = list(csv.DictReader(stream))
    median = {(row["integrand"], row["method"], int(row["m"])): float(row["median"]) for row in rows}
    paper = {
        "h_3": (4.83e-7, 3.89e-7),
        "f_1": (4.42e-6, 3.86e-6),
        "f_2": (2.73e-9, 4.86e-10),
        "f_3": (4.57e-11, 7.01e-13),
    }
    for name, expected in paper.items():
        found = median[name, "Sobol'", 17], min(median[name, "p=3", 17], median[name, "p=4", 17])
        np.testing.assert_allclose(found, expected, rtol=0.01)
        assert f"{found[0]:.2e}" in done.stdout
    assert max(median["h_2", "p=3", 12], median["h_2", "p=4", 14]) < 1e-17
    assert min(median["h_2", "p=3", 11], median["h_2", "p=4", 12]) > 1e-8
    assert all(float(row["q25"]) <= float(row["median"]) <= float(row["q75"]) for row in rows)
    gains = {tuple(line.split()[:2]): line.split()[-1] for line in done.stdout.splitlines() if line[:2] in ("h_", "f_")}
    assert {case for case, gain in gains.items() if gain == "exact"} == {("h_2", "12"), ("h_2", "14"), ("h_2", "17")}
    assert "2**m points" in done.stdout
    assert "427/1225" in done.stdout
    assert "[4/4]" in done.stderr
    assert matplotlib.image.imread(figure).std() > 0.05


def test_the_tuned_column(monkeypatch, capsys):
    for name in ("h_2", "h_3", "f_1", "f_2"):
        monkeypatch.delitem(_paper.INTEGRANDS, name)
    main(["-m", "10", "--tuned"])
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("f_3"))
    medians = [float(cell) for cell in row.split()[2:-1:3]]
    assert medians[3] < min(medians[:3]) / 10


@pytest.mark.slow
@pytest.mark.compiles_much
def test_every_case_is_timed_and_right(capsys):
    main(["--devices", "-m", "12"])
    lines = capsys.readouterr().out.splitlines()
    rows = [[float(cell) for cell in line.split()[-4:]] for line in lines if "cpu:0" in line]
    assert "no accelerator" in lines[0]
    assert len(rows) == 5
    assert all(min(first, again) > 0 and ratio == 1 and error < 0.02 for first, again, ratio, error in rows)


def test_an_accelerator_is_timed_beside_the_cpu(monkeypatch, capsys):
    cpu, other = jax.devices()[:2]
    pauses, used = {cpu: 0.1, other: 0.0}, []

    def call(key, a):
        used.append((a.device, a.dtype.name))
        time.sleep(pauses[a.device])
        return a[0]

    monkeypatch.setattr(_devices, "cases", lambda m: [_devices.Case("pause", call, 2.0)])
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend == "cpu" else other])
    main(["--devices"])
    ours, reference = (line.split() for line in capsys.readouterr().out.splitlines()[-2:])
    assert used == [(other, "float32")] * 4 + [(cpu, "float32")] * 4
    assert float(ours[-2]) > float(reference[-2]) == 1
    assert float(ours[-1]) == 0.5


def test_the_interaction_functions_against_their_definitions():
    x = np.random.default_rng(0).random(7)
    g = np.exp(x) - (np.e - 1)
    for order, h in ((2, _paper.h_2), (3, _paper.h_3)):
        assert h(x) == pytest.approx(np.prod(list(itertools.combinations(g, order)), axis=1).mean())


@pytest.mark.parametrize(
    "options", [["-m", "1024"], ["--csv", "no/such/folder.csv"], ["--figure", "errors.doc"], ["--tuned", "--devices"]]
)
def test_bad_options_stop_it_before_the_run(options, capsys):
    with pytest.raises(SystemExit):
        main(options)
    message = capsys.readouterr().err
    assert options[1] in message
    assert "[1/" not in message


def test_importing_starts_no_backend_and_sets_nothing():
    python(
        "-c",
        "import sys, jax; before = dict(jax.config.values); import cubnet_jax;"
        "assert jax.config.values == before; assert not {'matplotlib', 'tqdm'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count('cpu') == 3",
    )
