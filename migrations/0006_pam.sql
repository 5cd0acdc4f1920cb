-- The application manager's sessions, and what its notes add to a call.

-- Numbers each start of an application manager, which keeps their BCIDs apart.
CREATE SEQUENCE pam_runs;

CREATE TABLE pam_sessions (
    id         text        COLLATE "C" PRIMARY KEY,
    stamp      bigint      NOT NULL, -- new at each write, so that a writer notices another's
    subscriber inet        NOT NULL,
    server     text,                 -- the policy server that has its gates
    bcids      text        NOT NULL, -- in hex, with spaces between
    privileged boolean     NOT NULL, -- an emergency or a preferential call
    wake_at    timestamptz,
    state      bytea       NOT NULL  -- the first byte is the version
) WITH (autovacuum_vacuum_scale_factor = 0.2, autovacuum_vacuum_cost_delay = 0, vacuum_truncate = false);
ALTER TABLE pam_sessions ALTER state SET STORAGE MAIN;
CREATE INDEX ON pam_sessions (subscriber);
CREATE INDEX ON pam_sessions (wake_at);

DO $$
BEGIN
    ALTER TABLE pam_sessions ALTER state SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN
    NULL;
END $$;

ALTER TABLE open_calls ADD subscriber text COLLATE "C", ADD reservation_priority bigint;
ALTER TABLE cdrs ADD subscriber text COLLATE "C", ADD reservation_priority bigint;
UPDATE cdrs SET subscriber = record ->> 'subscriber' WHERE strpos(record::text, '"subscriber":"') > 0;
CREATE INDEX ON cdrs (subscriber, start_time) WHERE subscriber IS NOT NULL;
