"""Writes docs/reference.md from the docstrings."""

import dataclasses
import importlib
import inspect
import pathlib
import re

PAGE = pathlib.Path(__file__).with_name("reference.md")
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
    """The public methods and properties, and whether each is described elsewhere on the page."""
    listed = [value for _, _, value in public_objects() if value is not cls]
    for name in sorted({name for base in cls.__mro__ for name in vars(base)}):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        value = vars(owner)[name]
        is_ours = owner.__module__.startswith("jaxevt") and not name.startswith("_")
        if is_ours and (
            isinstance(value, property) or (callable(value) and not inspect.isclass(value))
        ):
            arguments = "" if isinstance(value, property) else signature(value)
            yield name + arguments, value, any(owner is other for other in listed)


def markdown(value):
    text = inspect.cleandoc(value.__doc__ or "")
    if inspect.isclass(value) and text.startswith(value.__name__ + "("):
        return ""
    prose, *sections = re.split(r"^(Args|Returns|Attributes|Example):\n", text, flags=re.M)
    parts = [prose.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        body = inspect.cleandoc("\n" + body)
        if title == "Example":
            parts.append(f"```pycon\n{body}\n```")
        elif title == "Returns":
            parts.append(f"Returns: {body}")
        else:
            parts.append(
                re.sub(r"^(\w[\w, ]*):", r"- `\1`:", body, flags=re.M).replace("\n    ", "\n  ")
            )
    return "\n\n".join(parts)


def render():
    lines, heading = ["# API reference", "`make docs` writes this page from the docstrings."], None
    for space, name, value in public_objects():
        if space != heading:
            lines.append(f"## {(heading := space)}")
        lines += [f"### {name}", f"`{name}{signature(value)}`", markdown(value)]
        for text, member, elsewhere in members(value) if inspect.isclass(value) else ():
            if not elsewhere and member.__doc__:
                lines.append(f"**`.{text}`** {markdown(member)}")
    return "\n\n".join(filter(None, lines)) + "\n"


def signatures():
    """One line for each thing that a program can rely on."""
    for space, name, value in public_objects():
        yield f"{space}.{name}{signature(value)}"
        for text, _, _ in members(value) if inspect.isclass(value) else ():
            yield f"{space}.{name}.{text}"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
