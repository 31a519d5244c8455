"""A lock that the system lifts when its process ends, however it ends."""

import contextlib
import errno
import os
import pathlib
import sys
from collections.abc import Iterator

# A read-only folder has no writer to keep out, and some cluster file systems have no locks.
_NOT_LOCKABLE = (errno.EROFS, errno.EACCES, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextlib.contextmanager
def locked(path: pathlib.Path) -> Iterator[None]:
    """Holds the file `path`, and then removes it. Raises `BlockingIOError` if another does."""
    descriptor = None
    try:
        descriptor = _acquire(path)
    except OSError as error:
        if error.errno not in _NOT_LOCKABLE:
            raise
    try:
        yield
    finally:
        if descriptor is not None:
            with contextlib.suppress(OSError):
                path.unlink()
            os.close(descriptor)


if sys.platform == "win32":

    def _acquire(path: pathlib.Path) -> int:
        try:
            return os.open(path, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except FileExistsError:
            raise BlockingIOError(errno.EAGAIN, "locked") from None

else:
    import fcntl

    def _acquire(path: pathlib.Path) -> int:
        while True:
            with contextlib.ExitStack() as unless_held:
                descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
                unless_held.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # The last holder may have removed the file between the two calls.
                with contextlib.suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(descriptor), path.stat()):
                        unless_held.pop_all()
                        return descriptor
