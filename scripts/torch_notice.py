"""Before `make install`: say so if pip is about to fetch PyTorch's CUDA build. Its arguments are pip's options."""

import platform
import sys
from importlib.util import find_spec

NOTICE = """
On Linux, pip usually takes PyTorch's CUDA build, which is a download of several GB. side needs no GPU.
For the far smaller CPU build, stop now (Ctrl-C) and pass pip the CPU index that
https://pytorch.org/get-started/locally/ gives:

    make install PIP_ARGS="--extra-index-url ADDRESS"

Any other pip options go in PIP_ARGS too.
"""

if platform.system() == "Linux" and find_spec("torch") is None and not any("cpu" in word for word in sys.argv[1:]):
    print(NOTICE)
