-- What is known of each network element: its counters, their gaps, and the steps of its clock.

CREATE TABLE elements (
    id            text        COLLATE "C" PRIMARY KEY,
    types         text[]      NOT NULL,
    edition       text        NOT NULL,
    address       text,                 -- where its last request came from
    first_heard   timestamptz NOT NULL,
    last_heard    timestamptz NOT NULL,
    events        bigint      NOT NULL,
    duplicates    bigint      NOT NULL,
    rejects       bigint      NOT NULL,
    reboots       bigint      NOT NULL,
    last_sequence bigint,
    clock_skew_ms bigint,
    sequences     bytea       NOT NULL, -- the first byte is the version
    review_ms     bigint                -- when its next hole becomes a gap
) WITH (fillfactor = 50);

CREATE TABLE gaps (
    id           bigint      GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    element_id   text        COLLATE "C" NOT NULL,
    number       bigint      NOT NULL, -- counts the element's own gaps
    element_type text        NOT NULL,
    first        bigint      NOT NULL,
    last         bigint      NOT NULL,
    missing      bigint      NOT NULL,
    status       text        NOT NULL DEFAULT 'open' CHECK (status IN ('open', 'filled', 'lost')),
    opened_at    timestamptz NOT NULL DEFAULT now(),
    closed_at    timestamptz,
    lose_ms      bigint      NOT NULL,
    -- How the element is asked for what is still missing. A null method means that it is not.
    method       text        CHECK (method IN ('sequence', 'time')),
    any_role     boolean     NOT NULL,
    ask_first    bigint      NOT NULL,
    ask_last     bigint      NOT NULL,
    ask_from     timestamptz NOT NULL, -- these two are the element's clock, read as if it were UTC
    ask_to       timestamptz NOT NULL,
    asks         integer     NOT NULL DEFAULT 0,
    ask_at       timestamptz NOT NULL,
    UNIQUE (element_id, number)
);
CREATE INDEX ON gaps (id) WHERE status = 'open';

CREATE TABLE clock_steps (
    element_id bytea       NOT NULL,
    earliest   timestamptz NOT NULL, -- these two are the element's clock, read as if it were UTC
    latest     timestamptz NOT NULL,
    event      bytea       NOT NULL  -- a set of the one Time_Change
);
CREATE INDEX ON clock_steps (element_id, latest);
