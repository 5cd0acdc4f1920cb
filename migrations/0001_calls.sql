-- The journal, the calls that are made from it, and the feed of their records.

-- Creates the partition of `parent` that starts on `first`. Attaching a finished table takes a
-- weaker lock than PARTITION OF, so this never waits behind a backup.
CREATE FUNCTION add_partition(parent text, first date, days integer) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    name text := parent || '_' || to_char(first, 'YYYYMMDD');
BEGIN
    PERFORM pg_advisory_xact_lock(4491, 2);
    IF to_regclass(quote_ident(name)) IS NULL THEN
        -- The low target has a wide row compressed in full, and not just until it is under 2 kB.
        EXECUTE format(
            'CREATE TABLE %I (LIKE %I INCLUDING DEFAULTS INCLUDING STORAGE INCLUDING COMPRESSION)
             WITH (toast_tuple_target = 1024)', name, parent);
        EXECUTE format('ALTER TABLE %I ATTACH PARTITION %I FOR VALUES FROM (%L) TO (%L)',
            parent, name, first, first + days);
    END IF;
END $$;

-- One connection's writes on one day. A stream commits its rows in order, which a serial number
-- shared by all writers would not. It is deleted once its writer has gone and it has been read.
CREATE TABLE journal_streams (
    id      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    day     date   NOT NULL,
    read_to bigint NOT NULL DEFAULT 0
);

CREATE TABLE journal (
    day       date        NOT NULL,
    stream    bigint      NOT NULL,
    number    bigint      NOT NULL,
    stored_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    size      integer     NOT NULL,
    body      bytea       NOT NULL, -- many requests; the first byte is the version
    PRIMARY KEY (day, stream, number)
) PARTITION BY RANGE (day);

-- Whoever correlates holds this row locked.
CREATE TABLE correlator (
    only_row   boolean     PRIMARY KEY DEFAULT true CHECK (only_row),
    reached    timestamptz NOT NULL DEFAULT now(),
    clock_ms   bigint      NOT NULL DEFAULT 0, -- the service clock, on which every *_ms timer runs
    week       date,                           -- the partition that new records go to
    position   bigint      NOT NULL DEFAULT 0,
    digest     bytea       NOT NULL DEFAULT decode(repeat('00', 32), 'hex'),
    open_calls bigint      NOT NULL DEFAULT 0
);
INSERT INTO correlator DEFAULT VALUES;

-- What open and closed calls are searched by. Only a pattern for the two tables below.
CREATE TEMPORARY TABLE call_columns (
    start_time  timestamptz NOT NULL,
    end_time    timestamptz,
    duration_ms bigint,
    cause       bigint,
    priority    integer,
    billable    boolean,
    answered    boolean,
    calling     text COLLATE "C", -- these three are without +, spaces and dashes
    called      text COLLATE "C",
    charge      text COLLATE "C",
    kind        text,
    status      text,
    category    text,
    direction   text,
    trunk_group text,
    icid        text COLLATE "C",
    elements    text[],
    bcid        bytea NOT NULL,
    events      bytea NOT NULL    -- the call's whole set; the first byte is the version
);
ALTER TABLE call_columns ALTER events SET STORAGE MAIN;

CREATE TABLE open_calls (
    LIKE call_columns INCLUDING STORAGE,
    heard_ms      bigint,           -- its last new event; null if there is nothing to wait for
    wake_ms       bigint,           -- null if the rules make no record of these events
    talking_since timestamptz,      -- its answer, until it ends
    published     boolean NOT NULL, -- it has a revision already
    listed        boolean NOT NULL, -- it shows among the calls in progress
    PRIMARY KEY (bcid)
) WITH (autovacuum_vacuum_scale_factor = 0.2, autovacuum_vacuum_cost_delay = 0, vacuum_truncate = false);
CREATE INDEX ON open_calls (wake_ms) WHERE wake_ms IS NOT NULL;

-- One row for each revision.
CREATE TABLE cdrs (
    LIKE call_columns INCLUDING STORAGE,
    week     date    NOT NULL,
    position bigint  NOT NULL,
    revision integer NOT NULL,
    latest   boolean NOT NULL,
    record   json    NOT NULL, -- json keeps the exact text, which the digest covers
    PRIMARY KEY (bcid, revision, week)
) PARTITION BY RANGE (week);
ALTER TABLE cdrs ALTER record SET STORAGE MAIN;
CREATE UNIQUE INDEX ON cdrs (position, week);
CREATE INDEX ON cdrs (start_time);
CREATE INDEX ON cdrs (calling, start_time);
CREATE INDEX ON cdrs (called, start_time);
CREATE INDEX ON cdrs (charge, start_time) WHERE charge IS NOT NULL;
CREATE INDEX ON cdrs (icid) WHERE icid IS NOT NULL;
-- Finds the calls that were up at some moment, however long ago they began.
CREATE INDEX ON cdrs USING brin (start_time, end_time) WITH (autosummarize = on);

DROP TABLE call_columns;

-- Which calls name `related`. The other direction is in each call's own events.
CREATE TABLE call_links (
    week    date  NOT NULL,
    related bytea NOT NULL,
    bcid    bytea NOT NULL
) PARTITION BY RANGE (week);
CREATE INDEX ON call_links (related);

CREATE TABLE rejects (
    id          bigint      GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    fingerprint bytea       NOT NULL UNIQUE, -- a reject that is sent again is held once
    received_at timestamptz NOT NULL,
    source      text        NOT NULL,
    reason      text        NOT NULL,
    detail      text        NOT NULL,
    element_id  text,
    bcid        bytea,
    event_time  timestamptz,
    bytes       bytea       NOT NULL,
    held        bytea,                       -- a set of this one event, if it could be read
    released_at timestamptz
);
CREATE INDEX ON rejects (bcid) WHERE released_at IS NULL;

DO $$
BEGIN
    ALTER TABLE journal ALTER body SET COMPRESSION lz4;
    ALTER TABLE open_calls ALTER events SET COMPRESSION lz4;
    ALTER TABLE cdrs ALTER events SET COMPRESSION lz4, ALTER record SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN
    RAISE WARNING 'this PostgreSQL was built without lz4, so storing will be slower';
END $$;
