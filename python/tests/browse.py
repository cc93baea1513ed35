"""Runs behind a link: it serves a page, and has Chromium load it. It prints what it saw."""

import json
import sys
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

from playwright.sync_api import sync_playwright

from knee import Control

handler = partial(SimpleHTTPRequestHandler, directory=sys.argv[1])
Thread(target=ThreadingHTTPServer(("127.0.0.1", 3000), handler).serve_forever, daemon=True).start()
FETCH = "fetch('/', {cache: 'no-store'}).then(answer => answer.status)"

with sync_playwright() as playwright:
    flags = ["--disable-background-networking", "--disable-gpu"]
    page = playwright.chromium.launch(executable_path="/usr/bin/chromium", args=flags).new_page()
    start = time.monotonic()
    page.goto("http://127.0.0.1:3000/")
    load_seconds = time.monotonic() - start
    with Control().offline():
        page.wait_for_function("events.includes('offline')")
    page.wait_for_function("events.includes('online')")
    seen = {"events": page.evaluate("events"), "status": page.evaluate(FETCH)}
    print(json.dumps({"load_seconds": load_seconds, **seen}))
