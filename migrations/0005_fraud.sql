-- What fraud teams watch: the numbers' histories, alerts, changes to live calls, and statistics.

CREATE TABLE fraud_histories (
    number  text   COLLATE "C" PRIMARY KEY,
    wake_ms bigint NOT NULL, -- on the service clock
    history bytea  NOT NULL  -- the first byte is the version
) WITH (autovacuum_vacuum_scale_factor = 0.2, autovacuum_vacuum_cost_delay = 0, vacuum_truncate = false);
CREATE INDEX ON fraud_histories (wake_ms);

-- Only the correlator adds rows, so the ids are in commit order.
CREATE TABLE alerts (
    id              bigint      GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    rule            text        NOT NULL,
    level           text        NOT NULL,
    number          text        NOT NULL,
    metric          text        NOT NULL,
    value           bigint      NOT NULL,
    threshold       bigint      NOT NULL,
    bcids           text[]      NOT NULL,
    call_time       timestamptz NOT NULL,
    raised_at       timestamptz NOT NULL DEFAULT clock_timestamp(),
    acknowledged_at timestamptz,
    acknowledged_by text,
    note            text,
    attempts        integer     NOT NULL DEFAULT 0,
    deliver_at      timestamptz, -- null unless it waits for the webhook
    delivered_at    timestamptz
);
CREATE INDEX ON alerts (number, id);
CREATE INDEX ON alerts (deliver_at) WHERE deliver_at IS NOT NULL;

-- A ring of the latest passes, each with the open calls that it changed. Only the stream reads it.
CREATE UNLOGGED TABLE call_changes (
    slot   integer PRIMARY KEY,
    number bigint  NOT NULL UNIQUE,
    bcids  bytea[] NOT NULL
);
ALTER TABLE call_changes ALTER bcids SET STORAGE EXTERNAL;

-- Sums over the latest revisions, up to the position in stats_cursor.
CREATE TABLE stats (
    dimension   text        NOT NULL, -- all, element, trunk_group or destination
    grain       text        NOT NULL, -- minute, hour or day
    start       timestamptz NOT NULL,
    key         text        NOT NULL COLLATE "C",
    cause       bigint      NOT NULL, -- -1 if unknown
    calls       bigint      NOT NULL,
    answered    bigint      NOT NULL,
    timed       bigint      NOT NULL, -- answered, and of known duration
    duration_ms bigint      NOT NULL,
    PRIMARY KEY (dimension, grain, start, key, cause)
) WITH (fillfactor = 80);

CREATE TABLE stats_cursor (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    position bigint  NOT NULL DEFAULT 0
);
INSERT INTO stats_cursor DEFAULT VALUES;
