"""Starting and ending runs of knee."""

import os
import subprocess
import warnings
from collections.abc import Sequence
from pathlib import Path

from .control import Control
from .process import Process

# A test expects a new delay to hold for its very next request.
_LINK = ["link", "--quiet", "--set=ease_delay=false"]


class UnmetWarning(UserWarning):
    """A line, a rule or a fault met no packet, so the test may not have tested what it meant to."""


class _Run(Control):
    def __init__(self, process: Process) -> None:
        super().__init__(process.socket)
        self._process = process

    def _listening_port(self, name: str) -> int:
        self._process.wait_until(lambda: self.stats().get("listening"))
        return int(self.stats()["listening"][name])


class Proxy(_Run):
    """`host` and `port` lead across the line, for TCP and UDP."""

    host = "127.0.0.1"
    port: int


class Command(_Run):
    def published(self, number: int = 1) -> int:
        """The port here that leads to the command's first published port, or to a later one."""
        return self._listening_port(f"publish.{number}")

    def wait(self, timeout: float | None = None) -> subprocess.CompletedProcess[str]:
        status = self._process.wait(timeout)
        return subprocess.CompletedProcess(
            "knee link", status, self._process.output("stdout"), self._process.output("stderr")
        )


class Nodes(_Run):
    def command(self, node: str, *words: str) -> list[str]:
        """The arguments that run a program on a node, for `subprocess`."""
        return [self._process.binary, "exec", f"--socket={self.socket}", node, "--", *words]


class Knee:
    """It ends all that it has started when it is closed, or when this process ends.

    A keyword argument is a flag of the program: `down_rate="1mbit"` is `--down-rate=1mbit`.
    """

    def __init__(self) -> None:
        self._processes: list[Process] = []

    def __enter__(self) -> "Knee":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def proxy(self, target: str, *, port: int = 0, **flags: object) -> Proxy:
        """Leads from a port on the loopback, across a line of its own, to `HOST:PORT`."""
        proxy = Proxy(self._new_process())
        proxy._process.start([*_LINK, f"--proxy={port}:{target}", *_flags(flags)])
        proxy.port = proxy._listening_port("proxy.1")
        return proxy

    def link(self, command: Sequence[str], **flags: object) -> Command:
        """Starts a command behind a line."""
        if isinstance(command, str) or not command:
            raise TypeError("the command is a list of words")
        run = Command(self._new_process())
        run._process.start([*_LINK, *_flags(flags)], command)
        run._process.wait_until(lambda: run.request("version"))
        return run

    def nodes(self, scenario: str | os.PathLike[str], **flags: object) -> Nodes:
        """Starts the nodes of a scenario file, and waits for their servers."""
        nodes = Nodes(self._new_process())
        ready = nodes._process.folder / "ready"
        idle = ["sh", "-c", ': >"$0"; exec sleep infinity', str(ready)]
        nodes._process.start(["live", os.path.abspath(scenario), *_flags(flags)], idle)
        nodes._process.wait_until(ready.exists)
        return nodes

    def write_pages(self, stem: Path) -> list[Path]:
        """Ends every run, and writes its page as `STEM-1.html` and so on."""
        stem.parent.mkdir(parents=True, exist_ok=True)
        pages = []
        for number, process in enumerate(self._processes, start=1):
            process.stop()
            page = Path(f"{stem}-{number}.html")
            if process.write_page(page):
                pages.append(page)
        return pages

    def close(self) -> None:
        unmet = []
        while self._processes:
            process = self._processes.pop()
            process.stop()
            unmet += process.unmet()
            process.remove()
        for one in unmet:
            # A plain line is what was asked for.
            if one["kind"] != "no_settings":
                warnings.warn(f"knee: {one['message']}", UnmetWarning, stacklevel=2)

    def _new_process(self) -> Process:
        self._processes.append(Process())
        return self._processes[-1]


def _flags(flags: dict[str, object]) -> list[str]:
    words = []
    for name, given in flags.items():
        flag = "--" + name.replace("_", "-")
        for value in given if isinstance(given, list | tuple) else [given]:
            if value is not None and value is not False:
                words.append(flag if value is True else f"{flag}={value}")
    return words
