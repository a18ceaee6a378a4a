"""Set up a virtual environment, then run the demo, the tests or the notebooks, or build the docs.

python3 run.py demo
python3 run.py test [--slow] [pytest's options]
python3 run.py docs
python3 run.py notebooks [--check] [names]

The environment is .venv, or the folder named by the variable VENV.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
README = (ROOT / "README.md").read_text(encoding="utf-8")
README_EXAMPLE = README.partition("```python\n")[2].partition("```")[0]
TEST_NOTICE = """\
The tests take about four minutes on two cores, after a few minutes of installing and compiling
the first time. --slow adds the slow ones, which triples the time.
Some skip without PyTorch, JAX, Triton, a GPU, chromium or the data in TENSORCOCLUSTER_DATA;
the end says which."""
JOBS = {
    "demo": (".", ["-c", README_EXAMPLE], ""),
    "test": (
        ".[test]",
        ["-m", "pytest", "-qrfEs", "-n", "auto", "--maxprocesses", "4"],
        TEST_NOTICE,
    ),
    "docs": (
        ".[docs]",
        ["-m", "sphinx", "-qW", "-c", "docs", ".", "docs/_build/html"],
        "See docs/_build/html/docs/index.html.",
    ),
    "notebooks": (".[notebooks]", ["notebooks/run_all.py"], ""),
}


def has_pip(python: Path) -> bool:
    try:
        return (
            subprocess.run([python, "-m", "pip", "--version"], capture_output=True).returncode == 0
        )
    except OSError:
        return False


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in JOBS:
        sys.exit(__doc__)
    requirement, command, notice = JOBS[sys.argv[1]]
    if notice:
        print(notice, flush=True)
    folder = ROOT / os.environ.get("VENV", ".venv")
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not has_pip(python):  # the set-up never ran, was cut short, or its Python has moved
        is_ours = folder.name == ".venv" or (folder / "pyvenv.cfg").exists()
        venv.create(folder, clear=is_ours, with_pip=True, symlinks=os.name != "nt")
    install = [python, "-m", "pip", "install", "--quiet", "--editable", requirement]
    return subprocess.call(install, cwd=ROOT) or subprocess.call(
        [python, *command, *sys.argv[2:]], cwd=ROOT
    )


if __name__ == "__main__":
    sys.exit(main())
