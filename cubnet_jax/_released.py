"""The module names that pickles from earlier releases use.

A pickle names the module that defined each class and function, so a name that was released stays importable.
"""

import importlib
import sys

MOVED = {
    "_average": "_engine.average",
    "_design": "_nets.design",
    "_files": "_nets.files",
    "_files._read": "_nets.files.read",
    "_files._write": "_nets.files.write",
    "_integrate": "_engine.integrate",
    "_maps.chart": "_measures.chart",
    "_maps.iterated": "_measures.iterated",
    "_maps.laplace": "_measures.laplace",
    "_maps.lookup": "_measures.tables.lookup",
    "_maps.marginals": "_measures.marginals",
    "_maps.measures": "_measures.measures",
    "_maps.posterior": "_measures.posterior",
    "_net": "_nets.net",
    "_nodes": "_nets.nodes",
    "_points": "_nets.points",
    "_quad": "_adapt.quad",
    "_result": "_engine.result",
    "_rule": "_engine.rule",
    "_scramble": "_nets.scramble",
    "_sobol": "_nets.sobol",
    "_tune": "_adapt.tune",
    "_tuning": "_engine.report",
}

for old, new in MOVED.items():
    sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
