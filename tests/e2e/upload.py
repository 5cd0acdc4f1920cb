"""Uploads files with ftplib. Usage: upload.py PORT passive|active FILE..."""

import ftplib
import pathlib
import sys

port, mode, *paths = sys.argv[1:]
with ftplib.FTP() as ftp:
    ftp.connect("127.0.0.1", int(port))
    ftp.login("cms", "right")
    ftp.set_pasv(mode == "passive")
    for path in map(pathlib.Path, paths):
        with path.open("rb") as file:
            ftp.storbinary(f"STOR {path.name}.tmp", file)
        ftp.rename(f"{path.name}.tmp", path.name)
        assert ftp.size(path.name) == path.stat().st_size
        assert path.name in ftp.nlst()
