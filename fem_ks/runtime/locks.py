"""Locks on files, which end with their process."""

import errno
import fcntl


def is_taken(descriptor: int) -> bool:
    """Lock a file, unless another process has. A file system without locks never refuses."""
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EACCES, errno.EAGAIN)
    return False
