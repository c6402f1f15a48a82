"""Reading what a release stored: numbers, pickles and leaves, in three files of one stem."""

import json
import pickle
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np


class Stored(NamedTuple):
    stem: str

    def folders(self):
        """Those of the releases that have these files."""
        return [path.parent for path in Path(__file__).parent.glob(f"*/{self.stem}.json")]

    def record(self, folder, name):
        return json.loads((folder / f"{self.stem}.json").read_text())[name]

    def unpickled(self, folder, name):
        return pickle.loads(pickle.dumps(pickle.loads((folder / f"{self.stem}.pickle").read_bytes())[name]))

    def refilled(self, folder, name, like):
        with np.load(folder / f"{self.stem}_leaves.npz") as leaves:
            return jax.tree.unflatten(jax.tree.structure(like), [leaves[n] for n in leaves if n.startswith(f"{name}.")])
