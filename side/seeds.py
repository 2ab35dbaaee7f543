"""Independent, repeatable random streams from one seed."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch


def derive(*labels: object) -> int:
    """A seed for the stream with these labels."""
    return int.from_bytes(hashlib.sha256(repr(labels).encode()).digest()[:4])


@contextmanager
def seeded(*labels: object) -> Iterator[None]:
    """Run a block on its own stream, and leave torch's generators as they were."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=devices):
        # torch.manual_seed also notes the seed for every kind of device, which takes longer than many a block.
        seed = torch.manual_seed if torch.accelerator.is_available() else torch.default_generator.manual_seed
        seed(derive(*labels))
        yield
