-- The console: who is signed in, and the figures that it charts and reconciles.

CREATE TABLE console_keys (
    hash       bytea       PRIMARY KEY, -- SHA-256 of a cookie, or of a link's code
    is_link    boolean     NOT NULL,
    token_hash bytea       NOT NULL,    -- it lasts no longer than this token does
    expires_at timestamptz NOT NULL
);

-- Where the events that arrived on each day are now.
CREATE TABLE books (
    day           date   PRIMARY KEY,
    received      bigint NOT NULL,
    in_cdrs       bigint NOT NULL,
    in_open_calls bigint NOT NULL,
    duplicates    bigint NOT NULL,
    rejects       bigint NOT NULL,
    no_cdr        bigint NOT NULL
) WITH (fillfactor = 50);

-- What arrived before the books were opened is in none of their columns.
ALTER TABLE correlator ADD books_since timestamptz;
UPDATE correlator SET books_since = now() WHERE EXISTS (SELECT FROM journal) OR position > 0 OR open_calls > 0;

-- By the elements' clocks: events that counted, and calls whose latest record is incomplete.
CREATE TABLE activity (
    minute     timestamptz PRIMARY KEY,
    events     bigint      NOT NULL,
    incomplete bigint      NOT NULL
) WITH (fillfactor = 70);

CREATE INDEX ON cdrs (start_time) WHERE status = 'incomplete';
CREATE INDEX ON alerts (id) WHERE acknowledged_at IS NULL;
CREATE INDEX ON rejects (id) WHERE released_at IS NULL;
