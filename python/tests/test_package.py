"""What the package and its plugin promise."""

import os
import signal
import subprocess
import sys
import urllib.request
from collections.abc import Callable
from pathlib import Path

import pytest

from knee import Knee, KneeError


def test_a_bad_value_raises_with_knees_message(knee: Knee) -> None:
    with pytest.raises(KneeError, match="--rate"):
        knee.proxy("localhost:9", rate="fast")
    proxy = knee.proxy("localhost:9")
    with pytest.raises(KneeError, match="loss") as refusal:
        proxy.set(loss="200%")
    assert refusal.value.code == "invalid_setting"


def test_a_command_runs_behind_the_line(knee: Knee) -> None:
    ping = ["sh", "-c", "ping -c 1 $KNEE_PEER; exit 3"]
    ended = knee.link(ping, rtt="300ms", server="true").wait(30)
    assert ended.returncode == 3
    assert "time=3" in ended.stdout


def test_a_proxy_waits_for_its_own_slow_server(knee: Knee) -> None:
    serve = f"sleep 1; exec {sys.executable} -m http.server 3000"
    proxy = knee.proxy("localhost:3000", rtt="20ms", server=serve, wait_port=3000)
    assert urllib.request.urlopen(f"http://{proxy.host}:{proxy.port}").status == 200


def test_a_server_inside_is_published(knee: Knee, wait_until: Callable[..., None]) -> None:
    serve = [sys.executable, "-m", "http.server", "--bind", "127.0.0.1", "3000"]
    server = knee.link(serve, publish="0:3000", rtt="20ms")

    def answers() -> bool:
        try:
            return urllib.request.urlopen(f"http://localhost:{server.published()}").status == 200
        except OSError:
            return False

    wait_until(answers)
    assert server.stats()["ports"]["server"]["tx_bytes"] > 200


def test_a_with_block_heals_its_own_fault_alone(knee: Knee, tmp_path: Path) -> None:
    (tmp_path / "three.toml").write_text("node = { a = {}, b = {}, c = {} }")
    nodes = knee.nodes(tmp_path / "three.toml")

    def reaches(node: str) -> bool:
        ping = nodes.command("a", "ping", "-c", "1", "-W", "1", node)
        return subprocess.run(ping, capture_output=True, check=False).returncode == 0

    with nodes.cut("a", "b"):
        with nodes.isolate("c"):
            assert (reaches("b"), reaches("c")) == (False, False)
        assert (reaches("b"), reaches("c")) == (False, True)
    assert reaches("b")


def test_an_unused_line_is_warned_of_and_a_failed_test_keeps_its_page(
    pytester: pytest.Pytester,
) -> None:
    pytester.makepyfile(
        """
        def test_unused(knee):
            knee.proxy("localhost:9", rtt="50ms")

        def test_failing(knee):
            knee.proxy("localhost:9").note("just before")
            assert False
        """
    )
    result = pytester.runpytest_subprocess()
    result.assert_outcomes(passed=1, failed=1)
    result.stdout.fnmatch_lines(["*UnmetWarning: knee: nothing was shaped*"])
    [page] = (pytester.path / "knee-pages").iterdir()
    assert "test_failing" in page.name
    assert "just before" in page.read_text()


def test_a_crash_leaves_nothing_behind(tmp_path: Path, wait_until: Callable[..., None]) -> None:
    crash = """
import os, knee
proxy = knee.Knee().proxy("localhost:9")
print(proxy._process._child.pid, flush=True)
os.kill(os.getpid(), 9)
"""
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    ended = subprocess.run(
        [sys.executable, "-c", crash], env=environment, stdout=subprocess.PIPE, check=False
    )
    assert ended.returncode == -signal.SIGKILL
    wait_until(lambda: not Path(f"/proc/{int(ended.stdout)}/ns/net").exists())
    wait_until(lambda: not any(tmp_path.iterdir()))
