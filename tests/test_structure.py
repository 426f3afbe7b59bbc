import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import battery_sim

PACKAGE = Path(battery_sim.__file__).parent
LAYERS = (
    *("core", "cyclers", "loads", "models", "fitting", "synthesis", "estimation", "evaluation"),
    *("exporters", "reports", "workflows", "cli"),
)


def imported_layers(node):
    """Every package of ours that the code imports, but inside a `plot` method."""
    if isinstance(node, ast.FunctionDef) and node.name == "plot":
        return
    if isinstance(node, ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0), "imports are absolute"
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for alias in node.names:
            top, layer, *_ = f"{prefix}{alias.name}.".split(".")
            if top == "battery_sim" and layer != "__version__":
                yield layer
    for child in ast.iter_child_nodes(node):
        yield from imported_layers(child)


def test_a_package_imports_only_from_those_above_it():
    assert {folder.parent.name for folder in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    wrong = [
        f"{file.relative_to(PACKAGE)} imports {imported}"
        for rank, layer in enumerate(LAYERS)
        for file in (PACKAGE / layer).rglob("*.py")
        for imported in imported_layers(ast.parse(file.read_text(encoding="utf-8")))
        if imported not in LAYERS[: rank + 1]
    ]
    assert not wrong


def test_no_public_name_hides_a_package():
    assert not set(battery_sim.__all__) & set(LAYERS)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "battery_sim", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert "benchmark" in result.stdout
    assert not imported & {"numpy", "pandas", "xarray", "numba", "pybamm", "pydantic"}


def imported_modules(node):
    """Anywhere in a file, under TYPE_CHECKING or in a function too, but inside a `plot` method."""
    if isinstance(node, ast.ImportFrom):
        yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
    elif not (isinstance(node, ast.FunctionDef) and node.name == "plot"):
        for child in ast.iter_child_nodes(node):
            yield from imported_modules(child)


def test_no_files_import_each_other_in_a_circle():
    imports = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): set(
            imported_modules(ast.parse(file.read_text(encoding="utf-8")))
        )
        for file in PACKAGE.rglob("*.py")
    }
    assert "battery_sim.core.errors" in imports["battery_sim.estimation.base"]
    graphlib.TopologicalSorter(imports).prepare()
