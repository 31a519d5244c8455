"""Lists all that is public. It imports only jaxevt, since it also runs in old releases."""

import dataclasses
import importlib
import inspect
import re

NAMESPACES = ["", ".distributions", ".copulas", ".kernels", ".risk", ".dated", ".xarray", ".plot"]


def public_objects():
    """Each public name with its namespace and what it names."""
    package = importlib.import_module("jaxevt")
    for suffix in NAMESPACES:
        space = getattr(package, suffix[1:]) if suffix else package
        for name in space.__all__:
            if not inspect.ismodule(value := getattr(space, name)):
                yield f"jaxevt{suffix}", name, value


def signature(value):
    """The arguments without their annotations; for a result, its public fields."""
    if inspect.isclass(value) and not (
        dataclasses.is_dataclass(value) or hasattr(value, "_fields")
    ):
        return ""
    found = inspect.signature(value)
    kept = [
        p.replace(annotation=p.empty)
        for name, p in found.parameters.items()
        if name != "self" and not name.startswith("_")
    ]
    text = str(found.replace(parameters=kept, return_annotation=found.empty))
    return re.sub(r"<class '[\w.]*\.(\w+)'>", r"\1", text)


def members(cls):
    """The public methods and properties, inherited ones too, by name."""
    for name in sorted({name for base in cls.__mro__ for name in vars(base)}):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        value = vars(owner)[name]
        is_ours = owner.__module__.startswith("jaxevt") and not name.startswith("_")
        if is_ours and (
            isinstance(value, property) or (callable(value) and not inspect.isclass(value))
        ):
            yield name, value


def signatures():
    """One line for each thing that a program can rely on."""
    for space, name, value in public_objects():
        yield f"{space}.{name}{signature(value)}"
        for member, found in members(value) if inspect.isclass(value) else ():
            arguments = "" if isinstance(found, property) else signature(found)
            yield f"{space}.{name}.{member}{arguments}"
