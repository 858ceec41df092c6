"""Serves the page on loopback, and reads the stream in the same thread, a batch at a time."""

import asyncio
import errno
import logging
import os
import signal
import time
from collections.abc import Callable

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.settings import settings
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets

from risflow.dashboard.history import History
from risflow.dashboard.page import Page
from risflow.errors import InputError
from risflow.subscriber import Subscriber

_LOOPBACK = "127.0.0.1"
_BATCH_PERIOD_S = 0.05


async def serve(subscriber: Subscriber, port: int, announce: Callable[[str], None]) -> None:
    """Run until SIGINT or SIGTERM. `announce` is given the page's address once it can be opened."""
    try:
        sockets = bind_sockets(port, _LOOPBACK)
    except OSError as error:
        cause = "is in use" if error.errno == errno.EADDRINUSE else f"cannot be used: {os.strerror(error.errno or 0)}"
        raise InputError(f"--port {port} {cause}; choose another, or 0 for any free one") from None
    port, history = sockets[0].getsockname()[1], History()

    def fill(document: Document) -> None:
        Page(document, history, subscriber.endpoint)

    logging.getLogger("bokeh.server.views.ws").setLevel(logging.ERROR)  # it warns at length when a tab is closed
    settings.resources = "server"  # never a CDN, whatever the environment says
    # The data travels over a websocket, which only a page of these origins may open.
    origins = [f"{host}:{port}" for host in (_LOOPBACK, "localhost")]
    settings.allowed_ws_origin = origins  # or BOKEH_ALLOW_WS_ORIGIN would take their place
    application = BokehTornado({"/": Application(FunctionHandler(fill))}, extra_websocket_origins=origins)
    http = HTTPServer(application)
    http.add_sockets(sockets)
    server = BaseServer(IOLoop.current(), application, http)
    server.start()
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    announce(f"http://{_LOOPBACK}:{port}/")
    try:
        while not stop.is_set():
            await asyncio.sleep(_BATCH_PERIOD_S if _read(subscriber, history) else 0)
    finally:
        logging.disable()  # a page's message that is still in hand gets cancelled, which Tornado takes for a fault
        server.stop()


def _read(subscriber: Subscriber, history: History) -> bool:
    """Take what has come, for one period at most. True if that was all."""
    deadline_s = time.monotonic() + _BATCH_PERIOD_S
    while True:
        message = subscriber.receive(0)
        if subscriber.connected and not history.connected:
            history.connect()
        history.connected, history.refused = subscriber.connected, subscriber.refused
        if message is None:
            break
        history.add(*message, now_s := time.monotonic())
        if now_s > deadline_s:
            break
    history.sample(time.monotonic())
    return message is None
