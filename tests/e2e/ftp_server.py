"""Serves a folder with pyftpdlib, and logs the commands. Usage: ftp_server.py PORT plain|tls"""

import logging
import sys

from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler, TLS_FTPHandler
from pyftpdlib.servers import FTPServer

port, mode = sys.argv[1:]


class Handler(TLS_FTPHandler if mode == "tls" else FTPHandler):
    authorizer = DummyAuthorizer()
    certfile, keyfile = "cert.pem", "key.pem"
    tls_control_required = tls_data_required = True

    def process_command(self, command, *arguments, **options):
        if command in ("STOR", "RNTO"):
            print(command, arguments[0].rsplit("/", 1)[-1], flush=True)
        super().process_command(command, *arguments, **options)


logging.basicConfig(level=logging.WARNING)
Handler.authorizer.add_user("rks", "right", ".", perm="elrdfw")
FTPServer(("127.0.0.1", int(port)), Handler).serve_forever()
