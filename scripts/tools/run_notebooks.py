"""Run notebooks against this checkout.

PYTHONPATH=scripts python -m tools.run_notebooks [--save] [name ...]
"""

import argparse
import os
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="a notebook's file name, or its start, such as 3; by default all")
    parser.add_argument("--save", action="store_true", help="store the outputs")
    options = parser.parse_args()
    available = sorted((ROOT / "notebooks").glob("*.ipynb"))
    starts = tuple(Path(name).name for name in options.names)
    for start in starts:
        if not any(path.name.startswith(start) for path in available):
            parser.error(f"no notebook starts with {start!r}. Choose from {', '.join(p.stem for p in available)}.")
    # The kernel would otherwise import whichever copy of the library is installed.
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    for path in available:
        if not starts or path.name.startswith(starts):
            run(path, save=options.save)


def run(path: Path, *, save: bool) -> None:
    start, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute()
    if save:
        nbformat.write(notebook, path)
    print(f"{path.name}: ran in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
