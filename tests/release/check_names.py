"""Holds the working tree to the names of each release: its modules, functions, classes, methods and constants.

Each must import from its old path, and take the arguments that it took, in their order and with their defaults.
"""

import ast
import importlib
import inspect
import io
import subprocess
import sys
import tarfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RELEASES = ("06edacc", "899b127", "b7689ed")


# The default `pairs` overruled a recipe's own task, which was a wrong result.
CORRECTED = {"myt5_hf.api.training.finetune has another default for task"}


def modules_of(release):
    """The syntax tree of each module of a release, by its import path."""
    archive = subprocess.check_output(["git", "archive", release, "myt5_hf"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        for member in files:
            if member.name.endswith(".py") and not member.name.endswith("__main__.py"):
                name = member.name.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
                yield name, ast.parse(files.extractfile(member).read())


def public_definitions(body):
    """The name and node of each function, class and constant without a leading underscore."""
    for node in body:
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
            is_overload = any(ast.unparse(decorator) == "overload" for decorator in node.decorator_list)
            names = [] if is_overload else [node.name]
        elif isinstance(node, ast.Assign) and not ast.unparse(node.value).startswith("TypeVar("):
            names = [part.id for target in node.targets for part in ast.walk(target) if isinstance(part, ast.Name)]
            if names == ["__all__"]:
                names = ast.literal_eval(node.value)
        elif isinstance(node, ast.AnnAssign):
            names = [node.target.id]
        else:
            names = []
        yield from ((name, node) for name in names if not name.startswith("_"))


def changed_arguments(node, function):
    """What a call that suited the old function `node` may no longer do."""
    now = inspect.signature(function).parameters
    now = {name: parameter for name, parameter in now.items() if name not in ("self", "cls")}
    leading = (*node.args.posonlyargs, *node.args.args)
    positional = [argument.arg for argument in leading if argument.arg not in ("self", "cls")]
    keywords = [argument.arg for argument in node.args.kwonlyargs]
    if list(now)[: len(positional)] != positional or not now.keys() >= set(keywords):
        yield f"took ({', '.join(positional + keywords)}) and takes ({', '.join(now)})"
        return
    defaults = dict(zip(reversed(positional), reversed(node.args.defaults), strict=False))
    defaults |= {name: value for name, value in zip(keywords, node.args.kw_defaults, strict=True) if value}
    for name, parameter in now.items():
        is_required = parameter.default is parameter.empty and not parameter.kind.name.startswith("VAR_")
        if is_required and (name in defaults or name not in positional + keywords):
            yield f"now needs {name}"
        elif name in positional and parameter.kind is parameter.KEYWORD_ONLY:
            yield f"now takes {name} only by keyword"
        elif isinstance(defaults.get(name), ast.Constant) and defaults[name].value != parameter.default:
            yield f"has another default for {name}"


def changed_members(node, kind):
    """What a program that used the old class `node` may no longer do."""
    fields = [member.target.id for member in node.body if isinstance(member, ast.AnnAssign)]
    annotated = {name for base in kind.__mro__ for name in vars(base).get("__annotations__", ())}
    yield from (f"has lost {name}" for name in fields if name not in annotated and not hasattr(kind, name))
    for method in node.body:
        if not isinstance(method, ast.FunctionDef) or (method.name.startswith("_") and method.name != "__init__"):
            continue
        if not hasattr(kind, method.name) and method.name not in annotated:
            yield f"has lost {method.name}"
        elif inspect.isroutine(function := getattr(kind, method.name, None)) and not method.decorator_list:
            yield from (f"{method.name} {change}" for change in changed_arguments(method, function))


def broken_promises(release):
    for module_name, tree in modules_of(release):
        try:
            module = importlib.import_module(module_name)
        except ImportError as error:
            yield f"{module_name} does not import: {error}"
            continue
        for name, node in public_definitions(tree.body):
            if not hasattr(module, name):
                changes = ["is gone"]
            elif isinstance(node, ast.FunctionDef):
                changes = changed_arguments(node, getattr(module, name))
            elif isinstance(node, ast.ClassDef):
                changes = changed_members(node, getattr(module, name))
            else:
                changes = []
            yield from (f"{module_name}.{name} {change}" for change in changes)


def main():
    broken = sorted({promise for release in RELEASES for promise in broken_promises(release)} - CORRECTED)
    if broken:
        sys.exit("\n".join(broken))
    print(f"every name of {', '.join(RELEASES)} is at its import path, and takes the same arguments")


if __name__ == "__main__":
    main()
