"""Fails one TLS handshake, then uploads files. Usage: upload_tls.py PORT CERTIFICATE FILE..."""

import ftplib
import ssl
import sys

port, certificate, *paths = sys.argv[1:]
with ftplib.FTP_TLS(context=ssl.create_default_context(cafile=certificate)) as ftp:
    ftp.connect("127.0.0.1", int(port))
    ftp.login("cms", "right")
    ftp.prot_p()
    with ftplib.FTP.ntransfercmd(ftp, "STOR plain.bin")[0] as unprotected:
        unprotected.sendall(b"this is no ClientHello")
    print(ftp.getmultiline())
    for path in paths:
        with open(path, "rb") as file:
            print(ftp.storbinary("STOR next.bin", file))
