"""Imports a consumer's records into SQLite for ever. Usage: importer.py URL TOKEN DATABASE

URL names the consumer, as in http://127.0.0.1:8813/v1/consumers/bills. Bill from the view `calls`.
After a restore of the server's database, look at the view `unconfirmed`.
"""

import http.client
import json
import sqlite3
import sys
import time
import urllib.error
import urllib.request
from typing import Any

SCHEMA = """
CREATE TABLE IF NOT EXISTS revisions (position INTEGER PRIMARY KEY, digest, bcid, revision, record);
CREATE INDEX IF NOT EXISTS by_call ON revisions (bcid, revision);
CREATE VIEW IF NOT EXISTS calls AS
    SELECT bcid, max(revision) AS revision, record FROM revisions GROUP BY bcid;

-- Revisions that a restore removed from the feed. `unconfirmed` has those not resent since.
CREATE TABLE IF NOT EXISTS withdrawn (restored_to, bcid, revision, record);
CREATE VIEW IF NOT EXISTS unconfirmed AS
    SELECT * FROM withdrawn WHERE NOT EXISTS (
        SELECT 1 FROM revisions WHERE bcid = withdrawn.bcid AND position > restored_to);
"""

consumer, token, path = sys.argv[1:]
feed = consumer.rpartition("/consumers/")[0] + "/feed"
database = sqlite3.connect(path)
database.executescript(SCHEMA)
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def ask(url: str, body: Any = None) -> Any:
    data = body and json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Authorization": f"Bearer {token}"})
    return json.load(opener.open(request, timeout=90))


def is_restored() -> bool:
    """Whether the feed has lost the last stored record, whose digest covers all earlier ones."""
    last = database.execute("SELECT position, digest FROM revisions ORDER BY 1 DESC").fetchone()
    try:
        if last:
            ask(f"{feed}?after={last[0]}&digest={last[1]}&limit=1")
    except urllib.error.HTTPError as error:
        # 410: the record has been purged, which happens only after it was acknowledged.
        if error.code not in (409, 410):
            raise
        return error.code == 409
    return False


def roll_back() -> None:
    """Withdraws the records after the consumer's restored position, which will be sent again."""
    position = ask(consumer)["position"]
    with database:
        database.execute(
            """INSERT INTO withdrawn
               SELECT ?1, bcid, revision, record FROM revisions WHERE position > ?1""",
            [position],
        )
        count = database.execute("DELETE FROM revisions WHERE position > ?", [position]).rowcount
    if count == 0:
        sys.exit("The feed differs before the consumer's position. Rewind the consumer.")
    print(f"Restored to position {position}: {count} revisions are withdrawn.", file=sys.stderr)


def import_page() -> None:
    page = ask(f"{consumer}/cdrs?limit=50&wait=1")
    # Check after reading the page, so that a restored feed is never stored on top of the old feed.
    if is_restored():
        return roll_back()
    with database:
        database.executemany(
            """INSERT OR IGNORE INTO revisions
               VALUES (:position, :digest, :bcid, :revision, :record)""",
            [{**cdr, "record": json.dumps(cdr)} for cdr in page["items"]],
        )
    last = page["items"][-1] if page["items"] else {"position": page["next"], "digest": None}
    ask(f"{consumer}/ack", {"position": last["position"], "digest": last["digest"]})


while True:
    try:
        import_page()
    except (OSError, http.client.HTTPException) as error:
        # Retry after an outage, and after a 409, which the next round handles as a restore.
        if isinstance(error, urllib.error.HTTPError) and error.code < 500 and error.code != 409:
            raise
        print(f"Trying again: {error}", file=sys.stderr)
        time.sleep(1)
