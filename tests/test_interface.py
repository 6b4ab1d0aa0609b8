"""The public surface, and the direction of imports."""

import ast
import dataclasses
import enum
import importlib
import importlib.util
import inspect
from pathlib import Path

import sunpy_dem
from sunpy_dem._cli import _parser

PACKAGE = Path(sunpy_dem.__file__).parent
MODULES = ("", ".analysis", ".core", ".data", ".response", ".visualization")
MADE_BY_THE_PACKAGE = ("DEMResult", "DEMSeries", "Solution", "DEMWarning")
LAYERS = [
    {"_version", "_exceptions", "_html", "_temperature", "_text_table", "data"},
    {"core"},
    {"response"},
    {"_grid", "_stack"},
    {"adapters"},
    {"_maps", "_result"},
    {"io"},
    {"_lazy", "_inversion"},
    {"series", "analysis"},
    {"visualization"},
    {"_commands", "_cli", "__main__", "__init__"},
]


def arguments(function):
    signature = inspect.signature(function)
    plain = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
    return str(signature.replace(parameters=plain, return_annotation=signature.empty))


def class_lines(name, kind):
    if issubclass(kind, enum.Enum):
        return [f"{name}.{member.name} = {member.value}" for member in kind]
    lines = [name + ("" if kind.__name__ in MADE_BY_THE_PACKAGE else arguments(kind))]
    members = {member for member in vars(kind) if not member.startswith("_")}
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


def test_every_module_is_private():
    assert [path.name for path in PACKAGE.rglob("*.py") if not path.name.startswith("_")] == []


def test_imports_go_one_way():
    level = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    backwards = set()
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = importlib.util.resolve_name(
                    "." * node.level + (node.module or node.names[0].name), ".".join(["p", *parts[:-1]])
                )
                if level[target.split(".")[1]] > level[parts[0]]:
                    backwards.add((parts[0], target.split(".")[1], "on call" if node.col_offset else "on import"))
    assert backwards == {("_result", "io", "on call"), ("_result", "visualization", "on call")}
