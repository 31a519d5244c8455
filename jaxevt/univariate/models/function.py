"""A user's function from parameters and covariates to a law, and the covariates that it takes."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, Partial

from jaxevt._core.compilation.settings import full_precision
from jaxevt._core.compilation.user_code import current
from jaxevt._core.inputs.arrays import as_float, as_numbers, namespace
from jaxevt._core.inputs.columns import column_names, columns_of
from jaxevt._core.inputs.matching import Layout, by_observation
from jaxevt._core.numerics.loops import varying
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, Data, Numbers, PyTree, is_readable
from jaxevt.distributions import Distribution

ModelFunction: TypeAlias = Callable[[PyTree, PyTree], Distribution]  # of parameters and covariates


def as_arrays(name: str, tree: PyTree, layout: Layout | None = None) -> PyTree:
    """A pytree of arrays, in which a frame is a dict of columns and a list of numbers one array.

    Whole numbers stay so, and can index. Labelled ones are put at the rows of the `layout`.
    """

    def is_array(node: PyTree) -> bool:
        return isinstance(node, list) and not any(
            isinstance(item, (Mapping, tuple)) or (hasattr(item, "shape") and np.ndim(item))
            for item in node
        )

    def read(path: KeyPath, value: Data) -> PyTree:
        label = name + jax.tree_util.keystr(path)
        if column_names(value) is not None:
            return {
                key: read((*path, jax.tree_util.DictKey(key)), v) for key, v in columns_of(value)
            }
        array = as_numbers(by_observation(label, value, layout) if layout else value, label)
        if array.dtype.kind in "iub":
            return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        return as_float(array, label)

    return jax.tree.map_with_path(read, tree, is_leaf=is_array)


def own_axes(name: str, values: Numbers, n: int) -> tuple[int, ...]:
    """The shape of one observation's part of a covariate."""
    if values.shape[-1:] == (n,):
        return ()
    if values.shape[-2:-1] == (n,):
        return values.shape[-1:]
    raise ValueError(
        f"{name} has shape {values.shape}, but the series has {n} observations: pass (..., {n}) "
        f"or (..., {n}, p), and let the model read any constants for itself"
    )


@stored("Function")
@dataclasses.dataclass(frozen=True)
class Function:
    """A user's model, with the form of its covariates.

    Attributes:
        paths: The names of the covariates' leaves.
        shapes: Of one observation's part of each.
    """

    model: ModelFunction
    paths: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, model: ModelFunction, covariates: np.ndarray, n: int) -> "Function":
        leaves = {jax.tree_util.keystr(k): v for k, v in jax.tree.leaves_with_path(covariates)}
        shapes = (own_axes(f"covariates{path}", values, n) for path, values in leaves.items())
        return cls(model, tuple(leaves), tuple(shapes))

    def call(self, params: PyTree, covariates: PyTree) -> Distribution:
        return _checked(self.model, params, covariates)

    def now(self, params: PyTree, covariates: PyTree) -> tuple[Partial, Distribution]:
        """The model as an argument for a kernel, and the shapes in the law that it returns."""
        model = self.model if isinstance(self.model, Partial) else Partial(self.model)
        return current(Partial(_checked, model), *varying((params, covariates)))

    def for_series(
        self, params: PyTree, covariates: PyTree, n: int
    ) -> tuple[Partial, Distribution]:
        """`now` for one series of a batch, whose law must broadcast against it."""
        leaves, tree = jax.tree.flatten(covariates)
        rows = [np.zeros((n, *own), v.dtype) for v, own in zip(leaves, self.shapes, strict=True)]
        now, law = self.now(params, jax.tree.unflatten(tree, rows))
        if law.batch_shape not in ((), (1,), (n,)):
            raise ValueError(
                f"the model's law has shape {law.batch_shape}, but a series has {n} observations: "
                f"its parameters must be numbers or ({n},)"
            )
        return now, law

    def check_by_row(self, params: PyTree, points: np.ndarray) -> None:
        """Refuses a model whose law at these points changes when other rows stand beside them."""
        if not (leaves := jax.tree.leaves(points)) or not len(leaves[0]):
            return

        def among_others(rows: Numbers) -> Array:
            rows = np.asarray(rows)
            step = np.ones_like(rows[:1]) + abs(rows[:1])
            return jnp.asarray(np.concatenate([rows[:1] - step, rows, rows[:1] + 3 * step]))

        with jax.ensure_compile_time_eval():
            params = jax.tree.map(jnp.asarray, params)
            laws = [self.call(params, jax.tree.map(f, points)) for f in (jnp.asarray, among_others)]
        if not is_readable(laws):
            return
        for alone, among in zip(*map(jax.tree.leaves, jax.device_get(laws)), strict=True):
            among = among[1:-1] if among.shape[:1] == (len(leaves[0]) + 2,) else among
            rounding = np.finfo(alone.dtype).eps ** 0.5
            size = np.max(abs(alone), where=np.isfinite(alone), initial=0)
            if not np.allclose(alone, among, rounding, rounding * size, True):
                raise ValueError(
                    "the model's law for one row depends on the other rows, as with t - t.mean() "
                    "or t - t[-1], so it means nothing at new covariates: compute such constants "
                    "outside the model"
                )

    def check_like(self, name: str, covariates: PyTree) -> None:
        paths = tuple(jax.tree_util.keystr(k) for k, _ in jax.tree.leaves_with_path(covariates))
        if paths != self.paths:
            have, want = ([name + path for path in each] for each in (paths, self.paths))
            raise ValueError(f"the model needs {want or 'no covariates'}, but got {have or 'none'}")

    def points(self, given: object, name: str) -> tuple[PyTree, tuple[int, ...]]:
        """Values of the covariates with one axis of points, and the shape that those came in."""
        given = as_arrays(name, given)
        self.check_like(name, given)
        leaves, tree = jax.tree.flatten(given)
        for path, values, own in zip(self.paths, leaves, self.shapes, strict=True):
            if own and values.shape[-1:] != own:
                raise ValueError(f"{name}{path} has shape {values.shape}: pass (..., {own[0]})")
        pairs = list(zip(leaves, self.shapes, strict=True))
        shape = np.broadcast_shapes(*(v.shape[: v.ndim - len(own)] for v, own in pairs))
        flat = [namespace(v).broadcast_to(v, shape + own).reshape(-1, *own) for v, own in pairs]
        return jax.tree.unflatten(tree, flat), shape


def _checked(model: ModelFunction, params: PyTree, covariates: PyTree) -> Distribution:
    with full_precision():
        law = model(params, covariates)
    if not isinstance(law, Distribution):
        raise TypeError(
            f"model must return a jaxevt Distribution, but returned {type(law).__name__}"
        )
    dtype = jax.tree.leaves(params)[0].dtype
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), law)
