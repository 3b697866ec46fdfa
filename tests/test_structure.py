"""Rules about the source itself, which no single module's tests could keep."""

import ast
from pathlib import Path

import grimp
import networkx
import pytest

import streamcat
from streamcat.kernels.caching import dependencies

PACKAGE = Path(streamcat.__file__).parent
MODULES = sorted(PACKAGE.rglob("*.py"))


def imports_at_load(source: str) -> list[ast.Import | ast.ImportFrom]:
    """The imports whose names a kernel could use: those outside functions and type checking."""
    found, waiting = [], list(ast.parse(source).body)
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Import | ast.ImportFrom):
            found.append(node)
        elif isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test):
            waiting += node.orelse
        elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            waiting += ast.iter_child_nodes(node)
    return found


def unfollowed_imports(source: str) -> list[str]:
    """The imports from streamcat after which the kernel cache would serve stale code."""

    def is_followed(node):
        if isinstance(node, ast.Import):
            return not any(alias.name.partition(".")[0] == "streamcat" for alias in node.names)
        package, *inner = (node.module or "").split(".")
        if node.level or package != "streamcat":
            return not node.level
        base = PACKAGE.joinpath(*inner)
        all_modules = all((base / f"{alias.name}.py").is_file() for alias in node.names)
        return node.col_offset == 0 and (base.with_suffix(".py").is_file() or all_modules)

    return [ast.unparse(node) for node in imports_at_load(source) if not is_followed(node)]


def test_the_kernel_cache_can_follow_every_import_that_a_kernel_depends_on():
    with_kernels = [path for path in MODULES if "kernels.jit import" in path.read_text()]
    assert len(with_kernels) > 40
    needed = set().union(*map(dependencies, with_kernels))
    faults = {path.name: unfollowed_imports(path.read_text()) for path in needed}
    assert {name: lines for name, lines in faults.items() if lines} == {}


@pytest.mark.parametrize(
    "source",
    [
        "from .simd import load",
        "from . import simd",
        "import streamcat.kernels.simd",
        "from streamcat.granger import fit_graph",
        "try:\n    from streamcat.kernels.simd import load\nfinally:\n    pass",
    ],
)
def test_an_import_that_the_cache_would_miss_is_noticed(source):
    assert len(unfollowed_imports(source)) == 1


def test_only_one_module_uses_the_private_api_of_numba():
    def uses_it(path):
        nodes = ast.walk(ast.parse(path.read_text()))
        lines = [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
        return any(f" numba.{part}" in line for line in lines for part in ("core", "np", "_"))

    assert [path.name for path in MODULES if uses_it(path)] == ["numba_internals.py"]


def test_no_modules_import_each_other_in_a_circle_even_for_type_checking():
    found = grimp.build_graph("streamcat", cache_dir=None)
    imports = {name: found.find_modules_directly_imported_by(name) for name in found.modules}
    circles = networkx.strongly_connected_components(networkx.DiGraph(imports))
    assert [circle for circle in circles if len(circle) > 1] == []
