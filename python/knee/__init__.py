"""Bad networks for tests: a thin client of the `knee` program and its control socket."""

from .control import Control, KneeError
from .runs import Command, Knee, Nodes, Proxy, UnmetWarning

__all__ = ["Command", "Control", "Knee", "KneeError", "Nodes", "Proxy", "UnmetWarning"]
