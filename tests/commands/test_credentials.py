"""wandb's own record of a login, with a made-up key in a temporary home. No run is started."""

import os
import subprocess
import sys

import pytest

from side.report.tracking import Tracker

pytestmark = pytest.mark.slow

KEY = "0123456789" * 4
ASK = """
import sys
from side.report.tracking import Tracker

def no_traffic(event, arguments):
    assert event not in ("socket.connect", "socket.getaddrinfo", "subprocess.Popen"), event

import wandb
sys.addaudithook(no_traffic)
print(Tracker().mode, Tracker("online").mode)
"""


@pytest.mark.parametrize("how", ["none", "login", "variable"])
def test_a_login_is_noticed(tmp_path, how):
    environment = os.environ | {
        "HOME": str(tmp_path),
        "NETRC": str(tmp_path / ".netrc"),
        "WANDB_ERROR_REPORTING": "false",
    }
    options = {"env": environment, "cwd": tmp_path, "capture_output": True, "text": True}
    if how == "login":
        subprocess.run(
            [sys.executable, "-c", f"import wandb; wandb.login(key='{KEY}', verify=False)"], check=True, **options
        )
    environment |= {"WANDB_API_KEY": KEY} if how == "variable" else {}
    result = subprocess.run([sys.executable, "-c", ASK], **options)
    assert "needs an API key" in result.stderr if how == "none" else result.stdout == "online online\n", result.stderr


@pytest.mark.parametrize(("asked", "mode"), [("dryrun", "offline"), ("offline", "offline"), ("disabled", "disabled")])
def test_wandbs_own_variable_is_obeyed_even_with_a_key(monkeypatch, asked, mode):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    monkeypatch.setenv("WANDB_MODE", asked)
    assert Tracker().mode == mode
