"""Makes the library take the CPU for a GPU, so that the code meant for one can run."""

import contextlib
from unittest import mock

from jaxevt._core.compilation import devices


@contextlib.contextmanager
def on_a_gpu():
    with mock.patch.object(devices, "is_cpu", return_value=False):
        yield
