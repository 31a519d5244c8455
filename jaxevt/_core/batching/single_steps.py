"""The steps between our programs, each of which JAX would compile for every new batch size."""

from collections.abc import Callable

import jax
import numpy as np

from jaxevt._core.batching.mapping import committed_device, is_concrete
from jaxevt._core.compilation import devices
from jaxevt._core.compilation.programs import size_in_bytes
from jaxevt._core.pytree import T


def by_numpy_if_small(step: Callable[..., T], *trees: object) -> T:
    """`step(*trees)`, for a step that takes either kind of array. Its result is where JAX's is."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    is_known = any(array.ndim for array in arrays) and is_concrete(arrays)
    if not is_known or size_in_bytes(arrays) > devices.CHEAP_COPY:
        return step(*trees)
    with np.errstate(all="ignore"):
        return jax.device_put(step(*jax.device_get(trees)), committed_device(arrays))
