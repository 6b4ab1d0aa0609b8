"""The public surface, and the direction of imports."""

import ast
import dataclasses
import enum
import importlib
import importlib.util
import inspect
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import sunpy_dem
from sunpy_dem._cli import _parser

PACKAGE = Path(sunpy_dem.__file__).parent
MODULES = ("", ".analysis", ".core", ".data", ".response", ".visualization")
MADE_BY_THE_PACKAGE = ("DEMResult", "DEMSeries", "Solution", "DEMWarning")
ROOT = Path(__file__).parents[1]


def arguments(function):
    signature = inspect.signature(function)
    plain = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
    return str(signature.replace(parameters=plain, return_annotation=signature.empty))


def class_lines(name, kind):
    if issubclass(kind, enum.Enum):
        return [f"{name}.{member.name} = {member.value}" for member in kind]
    lines = [name + ("" if kind.__name__ in MADE_BY_THE_PACKAGE else arguments(kind))]
    own = [base for base in kind.__mro__ if base.__module__.startswith("sunpy_dem")]
    members = {member for base in own for member in vars(base) if not member.startswith("_")}
    if dataclasses.is_dataclass(kind):
        members |= {field.name for field in dataclasses.fields(kind)}
    for node in ast.walk(ast.parse(inspect.getsource(kind))):
        if isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Attribute) and node.target.attr[0] != "_":
            members.add(node.target.attr)
    for member in sorted(members):
        value = getattr(kind, member, None)
        lines.append(f"{name}.{member}{arguments(value) if callable(value) else ''}")
    return lines


def public_interface():
    lines, seen = [], set()
    for module in (importlib.import_module(f"sunpy_dem{name}") for name in MODULES):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            if value in seen or not callable(value):
                lines.append(name)
            else:
                lines += class_lines(name, value) if inspect.isclass(value) else [name + arguments(value)]
            seen.add(value)
    for command, parser in _parser()._subparsers._group_actions[0].choices.items():
        lines += [
            f"sunpy-dem {command} {' '.join(action.option_strings) or action.metavar}" for action in parser._actions
        ]
    return lines


def test_the_public_interface_is_pinned():
    assert public_interface() == (Path(__file__).parent / "public_interface.txt").read_text().splitlines()


def parameters(line):
    """The name of a pinned line, the parameters that may be given by position, and the rest."""
    name, _, rest = line.partition("(")
    positional, _, named = rest.removesuffix(")").partition("*,")
    return name, *([each.strip() for each in part.split(", ") if each.strip(" ,")] for part in (positional, named))


def test_programs_written_for_the_first_release_still_work():
    now = {name: rest for name, *rest in map(parameters, public_interface())}
    for name, positional, named in map(parameters, (ROOT / "tests/data/interface_1.txt").read_text().splitlines()):
        assert now[name][0][: len(positional)] == positional, name
        assert set(named) <= set(now[name][1]), name
        added = set(now[name][0] + now[name][1]) - set(positional + named)
        assert all("=" in each or each.startswith("**") for each in added), name


def test_every_module_is_private():
    assert [path.name for path in PACKAGE.rglob("*.py") if not path.name.startswith("_")] == []


def modules():
    for path in PACKAGE.rglob("*.py"):
        yield path.relative_to(PACKAGE).with_suffix("").parts, ast.parse(path.read_text("utf-8"))


def layers():
    """The rows of the map in CONTRIBUTING.rst, each a list of paths."""
    table = (ROOT / "CONTRIBUTING.rst").read_text("utf-8").partition("A map of the code")[2]
    return [
        [tuple(name.strip("/").split("/")) for name in re.findall("``(.+?)``", row)]
        for row in re.findall(r"\* - (.+)", table)
    ]


def level_of(parts):
    """The row with the longest path that holds this module."""
    return max((len(path), row) for row, paths in enumerate(layers()) for path in paths if parts[: len(path)] == path)[
        1
    ]


def test_the_map_of_the_code_names_only_what_exists():
    found = [parts for parts, _ in modules()]
    for path in (path for row in layers() for path in row):
        assert any(parts[: len(path)] == path for parts in found), path


def test_imports_follow_the_map():
    backwards = set()
    for parts, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = "." * node.level + (node.module or node.names[0].name)
                target = tuple(importlib.util.resolve_name(name, ".".join(["p", *parts[:-1]])).split(".")[1:])
                if level_of(target) > level_of(parts):
                    backwards.add((parts[0], target[0], "on call" if node.col_offset else "on import"))
    assert backwards == {
        (owner, layer, "on call") for owner in ("containers", "response") for layer in ("io", "visualization")
    }


def test_only_the_registry_imports_an_instrument():
    for parts, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level and re.search(r"\b(aia|eis|xrt)\.", node.module or ""):
                assert parts in (("__init__",), ("adapters", "_registry")), parts


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["all"]
    requirements += [
        each for extra in re.findall(r"\w+", requirements[-1])[1:] for each in project["optional-dependencies"][extra]
    ]
    declared = {word for each in requirements for word in re.findall(r"[a-z]\w+", each)} | sys.stdlib_module_names
    for parts, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
                assert (getattr(node, "module", None) or node.names[0].name).split(".")[0] in declared, parts


def test_importing_changes_no_setting_of_another_library():
    code = """
import importlib, pkgutil, warnings
import matplotlib.pyplot, ndcube, numba, sunpy.map, tqdm.auto
import scipy.integrate, scipy.interpolate, scipy.io, scipy.ndimage
from astropy.wcs.wcsapi import fitswcs
state = lambda: (list(warnings.filters), list(fitswcs.CTYPE_TO_UCD1_CUSTOM), dict.copy(matplotlib.rcParams))
before = state()
import sunpy_dem
for module in pkgutil.walk_packages(sunpy_dem.__path__, "sunpy_dem."):
    importlib.import_module(module.name)
print(state() == before)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"
