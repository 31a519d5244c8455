"""Lists what a class has from its public bases as links, instead of repeating it for each law."""

import inspect

import jaxevt as evt

BASES = {
    evt.copulas.ExtremeValue: "jaxevt.copulas.ExtremeValue",
    evt.copulas.Copula: "jaxevt.copulas.Copula",
    evt.copulas.JointLaw: "jaxevt.copulas.JointLaw",
    evt.Distribution: "jaxevt.Distribution",
    evt.kernels.Kernel: "jaxevt.kernels.Kernel",
}


def list_inherited(app, what, name, value, options, lines):
    if not inspect.isclass(value):
        return
    homes = {}
    for base in value.__mro__:
        for member, found in vars(base).items():
            is_described = isinstance(found, property) or inspect.isfunction(found)
            if is_described and found.__doc__ and not member.startswith("_"):
                homes.setdefault(member, base)
    for base, path in BASES.items():
        members = sorted(member for member, home in homes.items() if home is base)
        if members and base is not value:
            links = ", ".join(f":py:obj:`~{path}.{member}`" for member in members)
            lines += ["", f".. rubric:: Inherited from {base.__name__}", "", links, ""]


def setup(app):
    app.connect("autodoc-process-docstring", list_inherited, priority=600)
    return {"parallel_read_safe": True}
