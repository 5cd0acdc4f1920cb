"""Imports a consumer's records into SQLite for ever. Usage: importer.py URL TOKEN DATABASE"""

import json
import sqlite3
import sys
import urllib.request

url, token, path = sys.argv[1:]
database = sqlite3.connect(path)
database.execute("CREATE TABLE IF NOT EXISTS calls (bcid PRIMARY KEY, revision, record)")
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def ask(route, body=None):
    data = body and json.dumps(body).encode()
    request = urllib.request.Request(url + route, data, {"Authorization": f"Bearer {token}"})
    return json.load(opener.open(request))


while True:
    page = ask("/cdrs?limit=50&wait=1")
    with database:
        database.executemany(
            """INSERT INTO calls VALUES (?, ?, ?) ON CONFLICT (bcid) DO UPDATE
               SET revision = excluded.revision, record = excluded.record
               WHERE excluded.revision > revision""",
            [(cdr["bcid"], cdr["revision"], json.dumps(cdr)) for cdr in page["items"]],
        )
    ask("/ack", {"position": page["next"]})
