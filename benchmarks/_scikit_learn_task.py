"""This script prints the seconds and the fuel of a trivial scikit-learn task, which it runs here.

It uses only what the last release has too, so that it can be timed on each.
"""

import json
import tempfile
import time
from pathlib import Path
from statistics import median

from bondwork._config.settings import Settings
from bondwork._programs.prepare import prepare
from bondwork._work.blobs import BlobFolder

SCRIPT = """
from sklearn.linear_model import LogisticRegression
print(LogisticRegression(C=int(input())).C)
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        (script := Path(scratch, "task.py")).write_text(SCRIPT)
        settings = Settings.only(runtime="python-scientific")
        ready = prepare(script, settings, BlobFolder(Path(scratch, "blobs")))
        seconds = []
        for number in (b"1", b"2", b"3"):
            start = time.perf_counter()
            run = ready.trial(number)
            seconds.append(time.perf_counter() - start)
            if run.output.data != number + b"\n":
                raise SystemExit(f"the task gave {run.output}")
    print(json.dumps([median(seconds), run.fuel]))
