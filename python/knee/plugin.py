"""The `knee` fixture for pytest."""

import re
from collections.abc import Generator, Iterator

import pytest

from .runs import Knee

_KNEE = pytest.StashKey[Knee]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addini("knee_pages", "where failed tests keep knee's pages", default="knee-pages")


@pytest.fixture
def knee(request: pytest.FixtureRequest) -> Iterator[Knee]:
    """Starts proxies, commands behind a line and nodes, and ends them with the test."""
    with Knee() as runs:
        request.node.stash[_KNEE] = runs
        yield runs


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item,
) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.failed and report.when == "call" and _KNEE in item.stash:
        folder = item.config.rootpath / item.config.getini("knee_pages")
        pages = item.stash[_KNEE].write_pages(folder / re.sub(r"[^\w.-]+", "_", item.nodeid)[-200:])
        if pages:
            report.sections.append(("knee's pages", "\n".join(map(str, pages))))
    return report
