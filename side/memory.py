"""Keeps freed memory for the next tensor.

glibc hands each large block back to the system as soon as it is freed. The next one is then mapped and zeroed again,
page by page, which is slow on a virtual machine.
"""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
"""The numbers of two settings in glibc's malloc.h."""
_KEPT = 2**30
"""The most freed memory that is kept for reuse, in bytes."""
_LARGEST = 2**28
"""The size in bytes above which a freed block is still handed back at once."""


def keep_freed_memory() -> None:
    """For a command's own process, and those that it forks. It does nothing under another C library."""
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_TRIM_THRESHOLD, _KEPT)
        library.mallopt(_MMAP_THRESHOLD, _LARGEST)
