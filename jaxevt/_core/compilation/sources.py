"""Our source, as far as a program can depend on it: its own modules and all that they import."""

import functools
import hashlib
import pathlib
import re
from collections.abc import Iterable, Iterator

PACKAGE = pathlib.Path(__file__).parents[2]
# The only form of import that the package uses for itself, as a test holds.
_IMPORT = re.compile(rb"from (jaxevt[\w.]*) import (\([^)]*\)|.*)")


def module_at(path: pathlib.Path) -> str:
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    return ".".join(["jaxevt", *parts]).removesuffix(".__init__")


def _read() -> dict[str, bytes]:
    try:
        found = {module_at(path): path.read_bytes() for path in PACKAGE.rglob("*.py")}
    except OSError:
        return {}
    return found if __file__.endswith(".py") else {}


# Read on import: an upgrade under a running process must not lend the old code its name.
TEXTS = _read()


@functools.cache
def _survey(text: bytes) -> tuple[str, frozenset[str]]:
    """The digest of a module's text, and the modules that it imports."""
    return hashlib.sha256(text).hexdigest(), frozenset(_imports(text))


def _imports(text: bytes) -> Iterator[str]:
    for package, names in _IMPORT.findall(text):
        for name in re.findall(rb"(\w+)(?: as \w+)?", names):
            inner = (package + b"." + name).decode()
            yield inner if inner in TEXTS else package.decode()


def digests(modules: Iterable[str]) -> dict[str, str]:
    """By name, those of these modules and of all that they lead to."""
    found, pending = {}, set(modules)
    while pending:
        module = pending.pop()
        found[module], imported = _survey(TEXTS[module])
        pending |= imported - found.keys()
    return dict(sorted(found.items()))
