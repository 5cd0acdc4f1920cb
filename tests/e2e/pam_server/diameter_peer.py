"""A python-diameter node that a test drives with one JSON value a line.

Usage: diameter_peer.py HOST APPLICATION connect|listen PORT

It reads {"ask": CODE, "avps": ...} and {"reply": ...}, and writes {"answer": ...} and
{"request": CODE, "avps": ...}. AVPs are objects keyed by the names in python-diameter's own
dictionary, with a list for one that repeats. Bytes that are not text are written as 0x and hex.
"""

import json
import os
import queue
import sys
import threading

from diameter.message import Message, MessageHeader
from diameter.message.avp import Avp, AvpGrouped, AvpOctetString
from diameter.message.avp.dictionary import AVP_DICTIONARY, AVP_VENDOR_DICTIONARY
from diameter.message.constants import APP_3GPP_RX
from diameter.node import Node
from diameter.node.application import SimpleThreadingApplication

ETSI, THREE_GPP = 13019, 10415
CODES = {
    entry["name"]: (code, vendor)
    for vendor in (ETSI, THREE_GPP, 0)
    for code, entry in (AVP_VENDOR_DICTIONARY[vendor] if vendor else AVP_DICTIONARY).items()
}
# 3GPP has AVPs of the same names in other applications.
CODES.update({entry["name"]: (code, ETSI)
              for code, entry in AVP_VENDOR_DICTIONARY[ETSI].items() if 300 <= code <= 313})


def to_avps(fields):
    avps = []
    for name, values in fields.items():
        for value in values if isinstance(values, list) else [values]:
            avp = Avp.new(*CODES[name])
            if isinstance(avp, AvpGrouped):
                value = to_avps(value)
            elif isinstance(avp, AvpOctetString):
                value = bytes.fromhex(value[2:]) if value.startswith("0x") else value.encode()
            avp.value = value
            avps.append(avp)
    return avps


def from_avps(avps):
    fields = {}
    for avp in avps:
        value = from_avps(avp.value) if isinstance(avp, AvpGrouped) else avp.value
        if isinstance(value, bytes):
            is_text = all(32 <= byte < 127 for byte in value)
            value = value.decode() if is_text else "0x" + value.hex()
        fields.setdefault(avp.name, []).append(value)
    return {name: values[0] if len(values) == 1 else values for name, values in fields.items()}


def read(message):
    return from_avps(Message.from_bytes(message.as_bytes(), plain_msg=True).avps)


def say(**fields):
    sys.stdout.write(json.dumps(fields) + "\n")
    sys.stdout.flush()


def main(host, application, role, port):
    realm, application, port = host.split(".", 1)[1], int(application), int(port)
    origin = {"Origin-Host": host, "Origin-Realm": realm}
    replies = queue.Queue()

    def serve(_, request):
        say(request=request.header.command_code, avps=read(request))
        header = request.to_answer().header
        fields = {"Session-Id": request.session_id, **origin, **replies.get()}
        answer = Message(header, to_avps(fields))
        answer.origin_host = host.encode()
        return answer

    listens = role == "listen"
    node = Node(host, realm, ["127.0.0.1"] if listens else None, port if listens else None)
    node.wakeup_interval = 1
    # Its grammar for commands 306 and 309 is that of Sh, whose AVPs Ru does not have.
    node.validate_received_request_avps = application == APP_3GPP_RX
    peer = node.add_peer(f"aaa://pam.example.net:{port}", "example.net", ["127.0.0.1"],
                         is_persistent=not listens)
    app = SimpleThreadingApplication(application, is_auth_application=True, request_handler=serve)
    node.add_application(app, [peer], realms=[realm])
    node.start()
    app.wait_for_ready(90)
    say(ready=True)

    def ask(code, fields):
        header = MessageHeader(command_flags=0xC0, command_code=code, application_id=application)
        fields = {"Session-Id": f"{host};1", **origin, "Destination-Realm": "example.net", **fields}
        request = Message(header, to_avps(fields))
        request.destination_realm = b"example.net"
        say(answer=read(app.send_request(request, timeout=90)))

    for line in sys.stdin:
        order = json.loads(line)
        if "reply" in order:
            replies.put(order["reply"])
        else:
            threading.Thread(target=ask, args=(order["ask"], order["avps"])).start()
    os._exit(0)


main(*sys.argv[1:])
