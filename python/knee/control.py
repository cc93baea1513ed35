"""The control socket of a knee that is running."""

import json
import os
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Literal

Way = Literal["up", "down", "both"]
_PORTS = {"up": "server", "down": "client", "both": "*"}
_PROTOCOL = 2


class KneeError(Exception):
    """Its text is knee's own message, and its `code` is one of the socket protocol's."""

    def __init__(self, message: str, code: str = "failed") -> None:
        super().__init__(message)
        self.code = code


class _InForce(AbstractContextManager[None]):
    """It is in force already. A `with` block undoes it at its end."""

    def __init__(self, undo: Callable[[], object]) -> None:
        self._undo = undo

    def __enter__(self) -> None:
        return None

    def __exit__(self, *_: object) -> None:
        self._undo()


class Control:
    """With no path, it talks to the knee that this program runs under.

    Every change is in force when its call returns. Those that give a context manager are undone
    at the end of a `with` block, and otherwise stay. A link that this package did not start eases
    a new delay in, unless `ease_delay=False` is set.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        found = path or os.environ.get("KNEE_SOCKET")
        if not found:
            raise KneeError("KNEE_SOCKET is not set, so this does not run under knee", "not_found")
        self.socket = os.fspath(found)
        self._rules: list[tuple[Way, dict[str, Any]]] = []

    def request(self, command: str, **fields: object) -> dict[str, Any]:
        with socket.socket(socket.AF_UNIX) as stream, stream.makefile("rb") as lines:
            stream.connect(self.socket)
            request = {"command": command, "protocol": _PROTOCOL, **fields}
            stream.sendall(json.dumps(request).encode() + b"\n")
            answer: dict[str, Any] = json.loads(lines.readline() or '{"error": "knee has ended"}')
        if "error" in answer:
            raise KneeError(answer["error"], answer.get("code", "failed"))
        return answer

    def stats(self) -> dict[str, Any]:
        return self.request("stats")

    def set(self, way: Way = "both", **keys: object) -> None:
        """Changes keys of the line, such as `rate="1mbit"` or `rtt="200ms"`."""
        self.request("set", values={f"port.{_PORTS[way]}.{key}": keys[key] for key in keys})

    def restore(self) -> None:
        """Undoes every change, rule and fault."""
        self.request("restore")
        self._rules = []

    def rule(self, way: Way = "down", **keys: object) -> AbstractContextManager[None]:
        """Adds a rule, such as `stall_after=100`. It replaces those that the run began with."""
        added = (way, keys)
        self._set_rules([*self._rules, added])
        return _InForce(lambda: self._set_rules([it for it in self._rules if it is not added]))

    def fault(self, *words: str) -> AbstractContextManager[None]:
        """Takes the words that `knee fault` does."""
        self.request("fault", words=words)
        return _InForce(lambda: self._heal_if_in_force(words))

    def reset(self, only: str = "") -> None:
        self.fault("reset", *only.split())

    def refuse(self, only: str = "") -> AbstractContextManager[None]:
        return self.fault("refuse", *only.split())

    def offline(self) -> AbstractContextManager[None]:
        return self.fault("offline")

    def isolate(self, node: str) -> AbstractContextManager[None]:
        return self.fault("isolate", node)

    def cut(self, a: str, b: str, *, one_way: bool = False) -> AbstractContextManager[None]:
        return self.fault("cut", a, b, *["--one-way"] * one_way)

    def partition(self, *sides: str) -> AbstractContextManager[None]:
        """Each side is names or patterns, with commas between them."""
        return self.fault("partition", *sides)

    def slow(
        self, a: str, b: str, *, one_way: bool = False, **keys: object
    ) -> AbstractContextManager[None]:
        settings = [f"{key}={json.dumps(value)}" for key, value in keys.items()]
        return self.fault("slow", a, b, *settings, *["--one-way"] * one_way)

    def heal(self) -> None:
        self.fault("heal")

    def note(self, text: str) -> None:
        self.fault("note", text)

    def _heal_if_in_force(self, words: tuple[str, ...]) -> None:
        try:
            self.fault("heal", *words)
        except KneeError as error:
            if error.code != "not_found":
                raise

    def _set_rules(self, rules: list[tuple[Way, dict[str, Any]]]) -> None:
        values = {
            f"port.{_PORTS[way]}.rule": [keys for its, keys in rules if its in (way, "both")]
            for way in ("up", "down")
            if any(its in (way, "both") for its, _ in self._rules + rules)
        }
        self.request("set", values=values)
        self._rules = rules
