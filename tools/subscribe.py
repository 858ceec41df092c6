#!/usr/bin/env python3
"""Print a risflow stream as JSON Lines. It needs only pyzmq, so copy it anywhere.

usage: python subscribe.py [ENDPOINT [MY.key_secret SERVER.key]]
"""

import json
import signal
import sys

import zmq
from zmq.auth.certs import load_certificate

arguments = sys.argv[1:] or ["tcp://127.0.0.1:5555"]
if len(arguments) not in (1, 3) or "://" not in arguments[0]:
    print(__doc__, file=sys.stderr)
    sys.exit(0 if arguments[0] in ("-h", "--help") else 2)

signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # end quietly after `| head`
with zmq.Context() as context, context.socket(zmq.SUB) as socket:
    socket.linger = 0
    if len(arguments) == 3:
        socket.curve_publickey, socket.curve_secretkey = load_certificate(arguments[1])
        socket.curve_serverkey = load_certificate(arguments[2])[0]
    socket.subscribe(b"end")
    socket.subscribe(b"estimate")
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 3, 1  # for a host that dies
    farewells = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    farewells.linger = 0
    socket.connect(arguments[0])
    heard = False
    with farewells:
        while True:
            if not socket.poll(500):
                # A subscriber that lags can lose `end` too, so silence after the publisher has left is also an end.
                if farewells.poll(0) and farewells.recv_multipart() and heard and not socket.poll(500):
                    sys.exit("the publisher went away before the end of the stream")
                continue
            topic, record = socket.recv_multipart()
            if topic == b"end":
                sys.exit(0 if json.loads(record)["complete"] else 1)
            print(record.decode(), flush=True)
            heard = True
