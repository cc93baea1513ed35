"""Playwright with Debian's Chromium."""

import json
import sys
from pathlib import Path

from knee import Knee

PAGE = """<script>
var events = [];
for (const name of ["offline", "online"]) addEventListener(name, () => events.push(name));
</script>"""


def test_its_own_servers_page_loads_slowly_goes_offline_and_comes_back(
    knee: Knee, tmp_path: Path
) -> None:
    (tmp_path / "index.html").write_text(PAGE)
    command = [sys.executable, str(Path(__file__).with_name("browse.py")), str(tmp_path)]
    ended = knee.link(command, own_port=3000, rtt="600ms", drop_caps=True).wait(120)
    assert ended.returncode == 0, ended.stderr
    seen = json.loads(ended.stdout)
    assert seen["load_seconds"] >= 1.2
    assert (seen["events"], seen["status"]) == (["offline", "online"], 200)
