"""Run the notebooks from top to bottom; with --write, keep their outputs."""

import argparse
import re
import tempfile
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient


def _tidied(outputs: list[Any]) -> list[Any]:
    """Without finished progress bars, and without the temporary file that a warning points to."""
    for output in outputs:
        if output.get("name") == "stderr":
            output["text"] = re.sub(r"(?m)^\S+\.py:\d+: (.*\n)(  .*\n)?", r"\1", output["text"])
    return [output for output in outputs if output.get("data", {}).get("text/html") != ""]


def run(path: Path, write: bool = False) -> Any:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=900, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = _tidied(cell.outputs)
    if write:
        nbformat.write(notebook, path)
    return notebook


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb")))
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    for path in args.notebooks:
        print(path.name, flush=True)
        run(path, args.write)
