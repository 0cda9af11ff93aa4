"""The rules of docs/architecture.md."""

import ast
import re

import pytest
from helpers import ROOT

PACKAGE = ROOT / "jaxdelay"
LAYERS = [
    {"errors", "files", "look", "names", "options", "progress", "version"},
    {"arrays"},
    {"core"},
    {"engines", "model", "steady"},
    {"data"},
    {"language"},
    {"run"},
    {"ensemble"},
    {"workers"},
    {"stores"},
    {"jobs"},
    {"analysis", "derivatives", "fitting"},
    {"inference"},
    {"plots", "io"},
    {"cli", "__init__", "__main__"},
]
LEVEL = {name: index for index, layer in enumerate(LAYERS) for name in layer}


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxdelay."):
                imported = node.module.split(".")[1]
                assert LEVEL[imported] <= LEVEL[part], f"{path} imports {node.module}"


@pytest.mark.parametrize("word", ["cpu", "gpu", "tpu", "tile", "xla", "llvm"])
def test_the_core_knows_no_hardware(word):
    for path in (PACKAGE / "core").rglob("*.py"):
        assert not re.search(rf"(?<![a-z]){word}", path.read_text("utf-8").lower()), (
            path
        )
