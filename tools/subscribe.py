#!/usr/bin/env python3
"""Print a risflow stream as JSON Lines. It needs only pyzmq, so copy it anywhere.

usage: python subscribe.py [ENDPOINT [MY.key_secret SERVER.key]]
"""

import json
import sys

import zmq
from zmq.auth.certs import load_certificate

arguments = sys.argv[1:] or ["tcp://127.0.0.1:5555"]
if len(arguments) not in (1, 3) or "://" not in arguments[0]:
    print(__doc__, file=sys.stderr)
    sys.exit(0 if arguments[0] in ("-h", "--help") else 2)

with zmq.Context() as context, context.socket(zmq.SUB) as socket:
    socket.linger = 0
    if len(arguments) == 3:
        socket.curve_publickey, socket.curve_secretkey = load_certificate(arguments[1])
        socket.curve_serverkey = load_certificate(arguments[2])[0]
    socket.subscribe(b"end")
    socket.subscribe(b"estimate")
    socket.connect(arguments[0])
    while True:
        topic, record = socket.recv_multipart()
        if topic == b"end":
            sys.exit(0 if json.loads(record)["complete"] else 1)
        print(record.decode(), flush=True)
