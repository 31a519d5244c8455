"""Optional dependencies, imported only on use."""

import importlib
from collections.abc import Callable
from types import ModuleType


def lazy_submodules(package: str, *names: str) -> Callable[[str], ModuleType]:
    """A module-level `__getattr__` that imports these submodules on first use."""

    def get(name: str) -> ModuleType:
        if name not in names:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return require(f"{package}.{name}", name)

    return get


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = (error.name or module).split(".")[0]
        raise ImportError(
            f'this needs {package}: run pip install ".[{extra}]" in a checkout of jaxevt, '
            f"or pip install {package}"
        ) from error
