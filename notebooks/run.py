"""Run every notebook in this folder, and fail if a cell does."""

import argparse
import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run(file, write):
    notebook = nbformat.read(file, as_version=4)
    client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
    # A backend chosen for scripts would keep the pictures out of the outputs.
    client.execute(env={name: os.environ[name] for name in os.environ if name != "MPLBACKEND"})
    for cell in notebook.cells:
        # Progress bars, notices and warnings are about this machine: show them, do not store them.
        for output in [each for each in cell.get("outputs", []) if each.get("name") == "stderr"]:
            print(output.text, file=sys.stderr)
            cell.outputs.remove(output)
    if write:
        nbformat.write(notebook, file)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="store the outputs in the notebooks")
    write = parser.parse_args().write
    for file in sorted(Path(__file__).parent.glob("*.ipynb")):
        print(file.name, flush=True)
        run(file, write)


if __name__ == "__main__":
    main()
