"""Keeps a stored run's selection as it was made, although SNANA's files are now read as SNANA reads them."""

import re

RULE_READING = 2
"""The version of that reading, which a stored survey carries. In version 1 every map held its end values, `LOGIC: AND`
required all maps, and detections within 0.4 d were one."""


def rule_file_as_of(version: int, lines: list[str]) -> list[str]:
    """Lines that mean today what these meant under that version."""

    def has(pattern: str) -> bool:
        return any(re.match(rf"\s*{pattern}", line, re.IGNORECASE) for line in lines)

    if version >= RULE_READING:
        return lines
    if has(r"SPECEFF\s*:"):
        logic = [found for line in lines if (found := re.match(r"(?i)\s*(?:LOGIC|BOOLEAN)\s*:\s*(\w+)", line))]
        rest = [line for line in lines if line not in [found.string for found in logic]]
        return ["OPT_EXTRAP: 1", f"REQUIRE: {int(bool(logic) and logic[-1][1] == 'AND')}", *rest]
    return ["NEWMJD_DIF: 0.4", *lines] if has(r"FILTER\s*:") else lines
