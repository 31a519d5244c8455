"""Makes the library take the CPU for a GPU, so that the code meant for one can run."""

import contextlib
from unittest import mock

from jaxevt._core.compilation import devices, modes


@contextlib.contextmanager
def on_a_gpu():
    """The mode reaches programs that hold a user's code, which choose their device when lowered."""
    with (
        mock.patch.object(devices, "is_cpu", return_value=False),
        modes.traced_in(modes.Mode(on_cpu=False)),
    ):
        yield
