"""Follows a page of docs/tutorials as its reader would.

A `sh` block goes to bash, and a `python` block to one interpreter. A `text` block is what the block before it
prints. There, `...` stands for any part of a line, and on a line of its own for any lines. After the
comment `<!-- figures vary -->`, a number stands for any number.
"""

import io
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import chdir, contextmanager, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from string import Template

import psutil

from tests.deployments.runs import eventually

DOCS = Path(__file__).parents[2] / "docs"


@dataclass
class Step:
    language: str
    code: str
    output: str = "..."
    figures_vary: bool = False

    def states(self, printed):
        both = (
            re.sub(r"-?\d[\d,.]*", "0", text) if self.figures_vary else text
            for text in (self.output, printed)
        )
        return shows(*both)


def steps_of(markdown):
    steps = []
    for varies, language, content in re.findall(
        r"(?ms)^(<!-- figures vary -->\n)?```(\w*)\n(.*?)^```$", markdown
    ):
        if language == "text":
            assert steps[-1].output == "...", f"two outputs follow {steps[-1].code}"
            steps[-1].output, steps[-1].figures_vary = content, bool(varies)
        else:
            assert language in ("sh", "python"), f"nothing can run {content}"
            steps.append(Step(language, content))
    return steps


def shows(stated, printed):
    """Whether `printed` is what a page states, whatever the width of its columns."""

    def lines(text):
        return [" ".join(line.split()) for line in text.splitlines() if line.strip(" ─")]

    pattern = "".join(
        r"(?:.*\n)*?" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + r"\n"
        for line in lines(stated)
    )
    return re.fullmatch(pattern, "".join(f"{line}\n" for line in lines(printed))) is not None


class Tutorial:
    """Given the fixture `cli`, the `vbflex` commands that end by themselves run in this process.

    That spares each the second or more in which it loads its libraries.
    """

    def __init__(self, page, folder, cli=None, **environment):
        self.steps = steps_of((DOCS / "tutorials" / f"{page}.md").read_text("utf-8"))
        self._cli, self._names = cli, {}
        self._scratch, home = folder, folder / page
        home.mkdir()
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.environment = os.environ | environment | {"PATH": path, "PWD": str(home)}

    @property
    def folder(self):
        return Path(self.environment["PWD"])

    def follow(self, until=None):
        """Run the steps before the one whose code holds `until`, or else all that are left."""
        while self.steps and not (until and until in self.steps[0].code):
            self.run_next()
        assert self.steps or not until, f"no step has {until}"

    def run_next(self, exit_status=0):
        step = self.steps.pop(0)
        printed = (
            self._python(step.code) if step.language == "python" else self._shell(step.code, exit_status)
        )
        assert step.states(printed), f"{step.code}\nis said to print\n{step.output}\nbut printed\n{printed}"

    @contextmanager
    def leaving_running(self):
        """Start the next step, and wait for its output. Yields its process and its log, and ends with Ctrl-C."""
        step, log = self.steps.pop(0), self._scratch / "running.log"
        with log.open("w") as output:
            process = psutil.Popen(
                ["bash", "-c", f"exec {step.code}"],
                cwd=self.folder,
                env=self.environment,
                stdout=output,
                stderr=output,
            )

        def has_printed_it():
            assert process.poll() is None
            return step.states(self._at_the_usual_port(log.read_text()))

        try:
            eventually(has_printed_it)
            yield process, log
        finally:
            print(log.read_text())
            if process.poll() is None:
                process.send_signal(signal.SIGINT)
                process.wait(120)

    def _at_the_usual_port(self, printed):
        return printed.replace(f":{self.environment.get('VBFLEX_SERVE__CONSOLE_PORT', 8400)}", ":8400")

    def _python(self, code):
        with chdir(self.folder), redirect_stdout(io.StringIO()) as printed:
            exec(code, self._names)
        return printed.getvalue()

    def _shell(self, code, exit_status):
        printed, parts = (
            "",
            re.split(r"(?m)^(vbflex .*\n)", code.replace("\\\n", "")) if self._cli else [code],
        )
        for part in filter(None, parts):
            status, output = (self._vbflex if self._cli and part.startswith("vbflex ") else self._bash)(part)
            assert status == exit_status, f"{part}\nprinted\n{output}"
            printed += output
        return re.sub(r"(?m)^.* s so far\n", "", printed)  # a slow machine shows progress

    def _vbflex(self, line):
        words = shlex.split(Template(line).substitute(self.environment))
        with chdir(self.folder):
            done = self._cli(*words[1:])
        return done.returncode, done.stderr + done.stdout

    def _bash(self, code):
        """The folder and the variables pass to the next block, as in one terminal."""
        kept = self._scratch / "environment"
        done = subprocess.run(
            ["bash", "-eac", f"trap 'env -0 > \"$0\"' EXIT\n{code}", kept],
            cwd=self.folder,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self.environment = dict(entry.split("=", 1) for entry in kept.read_text().split("\0") if entry)
        return done.returncode, done.stdout
