"""Runs the `sh` and `python` blocks of a page as a reader would."""

import re
import shutil
import subprocess
from contextlib import ExitStack

from tests.support.commands import ROOT, await_text, background, shell_environment

_BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_KEEPS_RUNNING = re.compile(r"^bondwork (up|chain|server|auditor|dashboard$)", re.MULTILINE)


def blocks(page):
    return _BLOCK.findall((ROOT / page).read_text())


class Reader(ExitStack):
    """A folder like a fresh clone. Each command that keeps running gets a terminal of its own."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder / "clone"
        self.terminals = []
        shutil.copytree(ROOT / "examples", self.folder / "examples")
        for name in ("README.md", "LICENSE"):
            shutil.copy(ROOT / name, self.folder)

    def follow(self, page):
        """Returns what the page's blocks printed."""
        printed, program = "", ""
        for language, text in blocks(page):
            if language == "python":
                # A page's later blocks may use what its earlier ones define.
                program += text
                printed += self.run(["python", "-c", program])
            elif _KEEPS_RUNNING.search(text):
                log = self.folder.parent / f"terminal-{len(self.terminals)}.log"
                command = ["bash", "-euo", "pipefail", "-c", text]
                process = self.enter_context(background(command, log, cwd=self.folder))
                self.terminals.append((process, log))
                await_text(process, log, "is ready at")
            else:
                printed += self.run(["bash", "-euo", "pipefail", "-c", text])
        return printed

    def run(self, command):
        done = subprocess.run(
            command,
            cwd=self.folder,
            env=shell_environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, f"{command[-1]}\n{done.stdout}{done.stderr}"
        return done.stdout
