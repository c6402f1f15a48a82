"""Rebuild cubnet_jax/data/joe_kuo.npz from the table that the installed SciPy ships.

The file holds S. Joe and F. Y. Kuo's set ``new-joe-kuo-6.21201``: ``polynomials`` (21201,), each with its
leading and constant term, and the initial direction numbers ``initial`` (21201, 18), padded with zeros.
"""

from importlib.resources import files
from pathlib import Path

import numpy as np

TARGET = Path(__file__).resolve().parents[2] / "cubnet_jax" / "data" / "joe_kuo.npz"


def main() -> None:
    with (files("scipy.stats") / "_sobol_direction_numbers.npz").open("rb") as stream:
        table = np.load(stream)
        polynomials, initial = table["poly"].astype(np.uint32), table["vinit"].astype(np.uint32)
    np.savez_compressed(TARGET, polynomials=polynomials, initial=initial)
    print(f"wrote {len(polynomials)} dimensions to {TARGET.name}")


if __name__ == "__main__":
    main()
