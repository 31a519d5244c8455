"""A user's prior, as a function of one series' estimates."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.tree_util import Partial
from typing_extensions import TypeAliasType

from jaxevt._core.batching.axes import Batched
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.matching import Layout, by_series
from jaxevt._core.pytree import Array, Data, Numbers, PyTree, Real, pytree, static
from jaxevt.distributions import Distribution
from jaxevt.distributions.base import guarded
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.paths import example_of

# Laws by a parameter's name or a return period, or else a function that gives a log density.
Prior = TypeAliasType("Prior", Mapping[Any, Any] | Callable[[PyTree], Real])


@pytree
class _Frozen:
    """A frozen law of SciPy's, whose arguments its namesake in JAX takes too."""

    args: Sequence[Numbers]
    kwds: Mapping[str, Numbers]
    name: str = static()


def _log_density(law: Distribution, value: Array) -> Array:
    if isinstance(law, _Frozen):
        return getattr(stats, law.name).logpdf(value, *law.args, **law.kwds)
    return guarded(law, "logpdf", value)


def read_prior(
    fit: Fitted, prior: Prior | None, layout: Layout | None
) -> tuple[Partial | None, list[Distribution] | None]:
    """A function of some laws and of the parameters, which sums to the log density; those laws."""
    if prior is None:
        return None, None
    if callable(prior) and not isinstance(prior, (type, Distribution)):
        return fit._traced(lambda _, params: prior(params), None)[0], None
    if not isinstance(prior, Mapping):
        raise TypeError(
            'prior must be a dict such as {"shape": evt.distributions.Normal(0.1, 0.2)}, or a '
            f"function from the parameters to a log density, but got {prior!r}"
        )
    keys = tuple(_checked_key(fit, key) for key in prior)
    laws = [_as_law(key, law, fit.status.shape, layout) for key, law in prior.items()]
    family = fit.model._family

    def log_density(laws: PyTree, params: PyTree) -> Array:
        total = jnp.zeros((), fit.loglik.dtype)
        for key, law in zip(keys, laws, strict=True):
            total += jnp.sum(_log_density(law, value := _value(params, key)))
            if key in family.ranges:  # the flat prior, which this replaces, is on the link scale
                link = family.ranges[key].link
                total -= jnp.log(jnp.abs(jax.jvp(link, (value,), (jnp.ones_like(value),))[1]))
        return total

    return fit._traced(log_density, example_of(laws))[0], laws


def _checked_key(fit: Fitted, key: str | float) -> str | float:
    if isinstance(key, numbers.Real):
        if not isinstance(fit, Fit) or fit._needs.sizes:
            raise ValueError(
                "this fit's levels depend on covariates or on your model: give the prior as a "
                "function of the parameters"
            )
        fit._check_period(np.asarray(float(key)))
        return float(key)
    if isinstance(fit, Fit):
        names = [*fit.model.free, *(f"{name}_slopes" for name in fit.slopes)]
    else:
        names = list(fit.params) if isinstance(fit.params, Mapping) else []
    if key not in names:
        raise ValueError(f"prior has the key {key!r}: use a return period, or one of {names}")
    return key


def _as_law(
    key: str | float, law: Any, batch: tuple[int, ...], layout: Layout | None
) -> Distribution:
    def matched(value: Data) -> Data:
        return by_series(f"prior[{key!r}]", value, layout) if layout else value

    name = getattr(getattr(law, "dist", None), "name", "")
    if hasattr(getattr(stats, name, None), "logpdf"):
        args = [np.asarray(matched(value)) for value in law.args]
        law = _Frozen(args, {k: np.asarray(matched(v)) for k, v in law.kwds.items()}, name)
    elif not isinstance(law, Distribution):
        raise TypeError(
            f"prior[{key!r}] must be a law of evt.distributions, or a frozen one of SciPy's that "
            f"jax.scipy.stats has too, but got {name or law!r}"
        )
    elif labelled := getattr(law, "_labelled", None):
        law = dataclasses.replace(law, **{k: matched(v) for k, v in labelled.items()})  # type: ignore[type-var]
    own = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(law)))
    if len(own) > len(batch) or any(
        a not in (1, b) for a, b in zip(own[::-1], batch[::-1], strict=False)
    ):
        raise ValueError(
            f"prior[{key!r}] has shape {own}: pass one law, or one for each of {batch}"
        )
    return jax.tree.map(lambda leaf: Batched(as_float(leaf, "prior")), law)


def _value(params: PyTree, key: str | float) -> Array:
    if isinstance(params, Mapping):
        return params[key]
    if not isinstance(key, str):
        return params.return_level(key)
    return params.slopes[key[:-7]] if key.endswith("_slopes") else getattr(params, key)
