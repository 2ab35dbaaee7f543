"""Stands in for Slurm's commands on this machine: slurm.py COMMAND ARGUMENTS...

Its one job, number 7, is warned of its time limit once, when the file that SIGNAL_AT names appears.
"""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

command, *arguments = sys.argv[1:]
state = Path(os.environ["STAND_IN"])
requeues = state / "requeues"
JOB = {"JOB_ID": "7", "NTASKS": "1", "PROCID": "0", "LOCALID": "0", "NODEID": "0", "JOB_NUM_NODES": "1"}

if command == "sbatch":
    (state / "status").write_text("RUNNING")
    with (state / "log").open("w") as log:
        subprocess.Popen([sys.executable, __file__, "job", arguments[-1]], stdout=log, stderr=log)
    print("Submitted batch job 7")
elif command == "job":
    environment = os.environ | {f"SLURM_{key}": value for key, value in JOB.items()}
    status = subprocess.run(["bash", arguments[0]], env=environment).returncode
    if requeues.exists():
        status = subprocess.run(["bash", arguments[0]], env=environment | {"SLURM_RESTART_COUNT": "1"}).returncode
    (state / "status").write_text("FAILED" if status else "COMPLETED")
elif command == "srun":
    start = next(i for i, word in enumerate(arguments) if "python" in Path(word).name)
    output = arguments[arguments.index("--output") + 1].replace("%j", "7").replace("%t", "0")
    with open(output, "a") as log:
        task, warned = subprocess.Popen(arguments[start:], stdout=log, stderr=log), requeues.exists()
        while task.poll() is None:
            if not warned and Path(os.environ["SIGNAL_AT"]).exists():
                task.send_signal(signal.SIGUSR2)
                warned = True
            time.sleep(0.01)
    sys.exit(task.returncode)
elif command == "scontrol":
    with requeues.open("a") as log:
        print(*arguments, file=log)
elif command == "sacct":
    print(f"JobID|State|NodeList\n7|{(state / 'status').read_text()}|localhost")
