"""The manual's reference pages, against the code."""

import re

from helpers import ROOT

from side.priors.parameters import PARAMETERS


def test_the_table_of_parameters_has_every_one_and_every_effect():
    named = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "parameters.md").read_text()))
    split = {
        "sigma_0_low",
        "sigma_0_high",
        "sigma_0_calibrators",
    }  # they have labels, but no packaged effect makes them
    assert PARAMETERS.keys() - split <= named
    assert {path.stem for path in (ROOT / "conf" / "effects").glob("*.yaml")} <= named


def test_the_readmes_links_lead_somewhere():
    links = re.findall(r'(?:\]\(|src=")((?!http)[^)"#]+)(?:#([\w-]+))?', (ROOT / "README.md").read_text())
    assert len(links) > 10
    for path, anchor in links:
        assert (ROOT / path).exists(), path
        headings = re.findall(r"^#+ (.*)", (ROOT / path).read_text(), re.M) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], anchor
