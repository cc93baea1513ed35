"""redis-py against a real Redis."""

import time
from collections.abc import Callable

import pytest
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from knee import Knee, Proxy

pytestmark = pytest.mark.filterwarnings("error::knee.UnmetWarning")


def connect(db: Proxy) -> redis.Redis:
    client = redis.Redis(port=db.port, socket_timeout=1, retry=Retry(NoBackoff(), 0))
    assert client.ping()
    return client


def test_a_command_takes_an_rtt_and_times_out_on_a_longer_one(
    knee: Knee, redis_address: str
) -> None:
    db = knee.proxy(redis_address, rtt="60ms")
    client = connect(db)
    start = time.monotonic()
    client.ping()
    assert 0.06 <= time.monotonic() - start < 0.5
    db.set(rtt="3s")
    with pytest.raises(redis.TimeoutError):
        client.ping()


def test_a_reset_ends_a_blocked_read_at_both_ends(
    knee: Knee, redis_address: str, wait_until: Callable[..., None]
) -> None:
    db = knee.proxy(redis_address, rtt="20ms")
    client, direct = connect(db), redis.Redis(port=int(redis_address.split(":")[1]))
    subscription = client.pubsub()
    subscription.subscribe("news")
    assert subscription.get_message(timeout=5)
    time.sleep(0.2)
    db.reset()
    wait_until(lambda: len(direct.client_list()) == 1)
    with pytest.raises(redis.ConnectionError, match="reset"):
        subscription.get_message(timeout=5)
    assert connect(db).ping()


def test_new_connections_are_refused_and_old_ones_go_on(knee: Knee, redis_address: str) -> None:
    db = knee.proxy(redis_address)
    old = connect(db)
    with db.refuse():
        with pytest.raises(redis.ConnectionError, match="refused"):
            connect(db)
        assert old.ping()
    assert connect(db).ping()


def test_a_reply_stalls_half_way_and_comes_whole_afterwards(knee: Knee, redis_address: str) -> None:
    db = knee.proxy(redis_address)
    client, value = connect(db), bytes(range(250)) * 400
    client.set("key", value)
    with db.rule(stall_after=50_000), pytest.raises(redis.TimeoutError):
        client.get("key")
    assert client.get("key") == value


def test_a_pulled_cable_is_silent_and_the_connection_survives_it(
    knee: Knee, redis_address: str
) -> None:
    db = knee.proxy(redis_address)
    connection = connect(db).connection_pool.get_connection()
    with db.offline():
        connection.send_command("PING")
        assert not connection.can_read(timeout=0.5)
    assert connection.can_read(timeout=10)
    assert connection.read_response() == b"PONG"
