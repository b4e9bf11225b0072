"""The names that load on first use are the ones that a type checker is shown."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import lrbayes as lb


def imports_for_type_checkers():
    """The statements under `if TYPE_CHECKING:` in the package's `__init__.py`."""
    module = ast.parse(Path(lb.__file__).read_text())
    (branch,) = [statement for statement in module.body if isinstance(statement, ast.If)]
    return branch.body


def test_type_checkers_see_each_public_name_and_the_same_object():
    shown = {}
    for statement in imports_for_type_checkers():
        home = importlib.import_module(statement.module)
        for alias in statement.names:
            shown[alias.asname] = getattr(home, alias.name)  # without `as`, a name does not count as exported
    assert shown == {name: getattr(lb, name) for name in lb.__all__}


def test_importing_the_package_does_not_load_numpy():
    script = "import sys, lrbayes; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
