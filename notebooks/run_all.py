"""Run the notebooks, and store their outputs: python notebooks/run_all.py [--check] [NAME ...]

With --check they are run but not rewritten. An error, or a warning in a cell, fails the run.
"""

import argparse
import base64
import io
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parent
IMAGES = FOLDER.parent / "docs" / "images"
# The picture of a cell with the tag "image:NAME" is also the manual's docs/images/NAME.png.
IMAGE_TAG = "image:"
# The kernel runs this first. It exempts its own warnings, one of which would break its shutdown.
WARNINGS_ARE_ERRORS = """import warnings
warnings.simplefilter("error")
warnings.filterwarnings("ignore", module="ipykernel")"""


def with_palette(png):
    """Return a PNG with 256 colours, which is a fraction of the size."""
    smaller = io.BytesIO()
    picture = Image.open(io.BytesIO(png)).convert("RGB").quantize(dither=Image.Dither.NONE)
    picture.save(smaller, format="png", optimize=True)
    return smaller.getvalue()


def run(file):
    notebook = nbformat.read(file, as_version=4)
    client = NotebookClient(
        notebook,
        timeout=600,
        record_timing=False,
        coalesce_streams=True,
        extra_arguments=[f"--IPKernelApp.code_to_run={WARNINGS_ARE_ERRORS}"],
        config=Config(KernelManager=Config(transport="ipc" if os.name == "posix" else "tcp")),
    )
    return client.execute()


def store(notebook, file):
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Progress bars and the notice of compilation differ from one run to the next.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for output in cell.outputs:
            if "image/png" in output.get("data", {}):
                png = with_palette(base64.b64decode(output.data["image/png"]))
                output.data["image/png"] = base64.b64encode(png).decode()
                for tag in cell.metadata.get("tags", []):
                    if tag.startswith(IMAGE_TAG):
                        (IMAGES / f"{tag.removeprefix(IMAGE_TAG)}.png").write_bytes(png)
    nbformat.write(notebook, file)


def main():
    files = {file.stem: file for file in sorted(FOLDER.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(files)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(files):
        parser.error(f"there is no notebook {unknown.pop()!r}; choose from {', '.join(files)}")
    os.environ.pop("MPLBACKEND", None)  # the kernel's own backend is what captures pictures
    for name in arguments.names or files:
        print(name, flush=True)
        notebook = run(files[name])
        if not arguments.check:
            store(notebook, files[name])


if __name__ == "__main__":
    main()
