"""One of two ICE peers, which trade their offers through files. It prints the pair that it used."""

import asyncio
import json
import socket
import sys
from pathlib import Path

from aioice import Candidate, Connection

# The server listens only on IPv4.
SERVER = (socket.gethostbyname("turn"), 3478)


async def read_offer(path: Path) -> dict:
    while not path.exists():
        await asyncio.sleep(0.02)
    return json.loads(path.read_text())


async def connect(own: str, other: str) -> None:
    ice = Connection(
        ice_controlling=own < other,
        stun_server=SERVER,
        turn_server=SERVER,
        turn_username="peer",
        turn_password="secret",
        use_ipv6=False,
    )
    await ice.gather_candidates()
    candidates = [candidate.to_sdp() for candidate in ice.local_candidates]
    offer = {"candidates": candidates, "user": ice.local_username, "password": ice.local_password}
    Path(f"{own}.part").write_text(json.dumps(offer))
    Path(f"{own}.part").rename(f"{own}.json")

    theirs = await read_offer(Path(f"{other}.json"))
    ice.remote_username, ice.remote_password = theirs["user"], theirs["password"]
    for line in theirs["candidates"]:
        await ice.add_remote_candidate(Candidate.from_sdp(line))
    await ice.add_remote_candidate(None)
    await ice.connect()
    for _ in range(10):
        await ice.send(own.encode())
        await asyncio.sleep(0.1)
    assert await ice.recv() == other.encode()
    pair = ice._nominated[1]
    print(pair.local_candidate.type, pair.remote_candidate.type)


asyncio.run(asyncio.wait_for(connect(*sys.argv[1:]), 40))
