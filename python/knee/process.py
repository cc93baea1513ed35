"""A knee process that cannot outlive the test that started it."""

import json
import os
import shutil
import signal
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from .control import KneeError

# The pipe closes when this process ends, in whatever way, and the subshell then cleans up.
_WATCHED = (
    """(read -r _ <"/dev/fd/$1"; rm -rf "$2"; kill $$) >/dev/null 2>&1 & shift 2; exec "$@" """
)
_START_SECONDS = 90
_STOP_SECONDS = 10


def find_binary() -> str:
    """KNEE_BINARY, or the one that was installed with this package, or the one on the PATH."""
    beside = shutil.which("knee", path=sysconfig.get_path("scripts"))
    found = os.environ.get("KNEE_BINARY") or beside or shutil.which("knee")
    if not found:
        raise KneeError("there is no knee on the PATH, and KNEE_BINARY is not set", "not_found")
    return found


class Process:
    def __init__(self) -> None:
        self.binary = find_binary()
        self.folder = Path(tempfile.mkdtemp(prefix="knee-"))
        self.socket = self.folder / "knee.sock"
        self._recording = self.folder / "run.jsonl"
        self._child: subprocess.Popen[bytes] | None = None
        self._lifeline, self._holder = os.pipe()

    def start(self, arguments: Sequence[str], command: Sequence[str] = ()) -> None:
        own = [f"--socket={self.socket}", f"--record={self._recording}"]
        watch = ["sh", "-c", _WATCHED, "sh", str(self._lifeline), str(self.folder)]
        with open(self.folder / "stdout", "wb") as out, open(self.folder / "stderr", "wb") as err:
            self._child = subprocess.Popen(
                [*watch, self.binary, *arguments, *own, "--", *command],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                pass_fds=[self._lifeline],
                start_new_session=True,
            )

    def wait_until(self, is_ready: Callable[[], object]) -> None:
        """It also returns if the run has been and gone."""
        assert self._child
        deadline = time.monotonic() + _START_SECONDS
        while self._child.poll() is None and time.monotonic() < deadline:
            with suppress(OSError, KneeError):
                if is_ready():
                    return
            time.sleep(0.002)
        if self._child.poll() is None or not self._recording.exists():
            raise KneeError(self.output("stderr").strip() or "knee did not start in time")

    def wait(self, timeout: float | None) -> int:
        assert self._child
        return self._child.wait(timeout)

    def output(self, name: str) -> str:
        return (self.folder / name).read_text(errors="replace")

    def stop(self) -> None:
        if self._child:
            self._child.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._child.wait(_STOP_SECONDS)
            with suppress(ProcessLookupError):
                os.killpg(self._child.pid, signal.SIGKILL)
            self._child.wait()
            self._child = None

    def unmet(self) -> list[dict[str, str]]:
        """What the run never did to a packet. It is known once the run has stopped."""
        with suppress(FileNotFoundError, IndexError, ValueError):
            return list(json.loads(self._recording.read_bytes().splitlines()[-1]).get("unmet", []))
        return []

    def write_page(self, path: Path) -> bool:
        report = [self.binary, "report", str(self._recording), f"--output={path}"]
        return subprocess.run(report, capture_output=True, check=False).returncode == 0

    def remove(self) -> None:
        self.stop()
        os.close(self._lifeline)
        os.close(self._holder)
        shutil.rmtree(self.folder, ignore_errors=True)
