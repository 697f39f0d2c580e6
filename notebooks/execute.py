"""Run the notebooks and store their outputs: python notebooks/execute.py [--quick] [NAME ...]"""

import argparse
import importlib
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path, quick: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=1500, record_timing=False)
        client.execute(cwd=folder, env=os.environ | {"QUICK": "1" if quick else ""})
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            # A stray warning is a fault, and would also put a local path into the file.
            if output.get("name") == "stderr":
                sys.exit(f"{path.name} wrote to stderr:\n{output['text']}")
    if not quick:
        nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="at a reduced size, storing nothing")
    arguments = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)
    importlib.import_module("arviz")  # version 0.23 warns at its first import of each day
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        if not arguments.names or path.stem in arguments.names:
            started = time.perf_counter()
            execute(path, arguments.quick)
            print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
