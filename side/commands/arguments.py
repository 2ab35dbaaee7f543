"""The command line, before Hydra reads it."""

from collections.abc import Iterable

OLDER_KEYS = (
    *(f"network.{part}" for part in ("embedding", "summariser", "global_ratio", "local_ratio", "loss")),
    *(f"training.{key}" for key in ("focus", "large_survey", "correction", "soft_labels")),
)
"""Those that only network=additive and network=paper have."""


def under(key: str, blocks: Iterable[str]) -> bool:
    return any(key == block or key.startswith(f"{block}.") for block in blocks)


def admitting(arguments: list[str], blocks: Iterable[str]) -> list[str]:
    """The arguments, with keys in these blocks accepted whether or not the config has them yet."""
    return [f"++{text}" if "=" in text and under(text.partition("=")[0], blocks) else text for text in arguments]
