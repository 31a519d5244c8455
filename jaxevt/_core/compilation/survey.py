"""What a traced program holds."""

from collections.abc import Iterator

from jax.extend import core

# In array elements: what fills a GPU, and leaves it room for tens of such arrays.
DEVICE_TILE = 1 << 24


def equations(jaxpr: core.Jaxpr, on_cpu: bool | None = None) -> Iterator[core.JaxprEqn]:
    """Those of a jaxpr and of all within it, once each; for one kind of device if that is given."""
    seen, pending = {jaxpr}, [jaxpr]
    while pending:
        for equation in pending.pop().eqns:
            yield equation
            inner = list(core.jaxprs_in_params(equation.params))
            if on_cpu is not None and (platforms := equation.params.get("branches_platforms")):
                pairs = zip(inner, platforms, strict=True)
                inner = [branch for branch, names in pairs if ("cpu" in (names or ())) == on_cpu]
            pending += [each for each in inner if each not in seen]
            seen.update(inner)


def largest_array(jaxpr: core.Jaxpr, on_cpu: bool) -> int:
    """The elements of the largest array that a program makes."""
    made = (variable for each in equations(jaxpr, on_cpu) for variable in each.outvars)
    return max(1, max((getattr(variable.aval, "size", 1) for variable in made), default=1))


def memory_maps(jaxpr: core.Jaxpr) -> int:
    """About as many as the compiled program will take."""
    return 50 + sum(1 for _ in equations(jaxpr)) // 6
