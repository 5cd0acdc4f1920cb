-- Who reads the records: tokens and what was done with them, consumers, and batch files.

CREATE TABLE tokens (
    name       text        PRIMARY KEY,
    role       text        NOT NULL,
    hash       bytea       NOT NULL UNIQUE, -- SHA-256
    created_at timestamptz NOT NULL DEFAULT now(),
    revoked_at timestamptz                  -- the row stays, so that a name in the log means one token
);

CREATE TABLE audit (
    id      bigint      GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    time    timestamptz NOT NULL DEFAULT now(),
    token   text        NOT NULL,
    role    text        NOT NULL,
    address text        NOT NULL,
    method  text        NOT NULL,
    path    text        NOT NULL,
    body    text,
    allowed boolean     NOT NULL
);
CREATE INDEX ON audit USING brin (time);

-- A place in the feed: a consumer's, or an export profile's.
CREATE TABLE readers (
    kind          text        NOT NULL CHECK (kind IN ('consumer', 'export')),
    name          text        NOT NULL COLLATE "C",
    position      bigint      NOT NULL,
    all_revisions boolean     NOT NULL,
    -- {"version": 1, "current": FILTER, "since": POSITION, "former": [[FILTER, POSITION], ...]}
    filters       jsonb       NOT NULL,
    created_at    timestamptz NOT NULL DEFAULT now(),
    moved_at      timestamptz,
    PRIMARY KEY (kind, name)
);

CREATE TABLE batches (
    id                bigint      GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    profile           text        NOT NULL,
    number            bigint      NOT NULL,
    file              text        NOT NULL,
    records           bigint      NOT NULL,
    total_duration_ms bigint      NOT NULL,
    first_position    bigint      NOT NULL,
    last_position     bigint      NOT NULL,
    bytes             bigint      NOT NULL,
    sha256            text        NOT NULL,
    created_at        timestamptz NOT NULL DEFAULT now(),
    attempts          integer     NOT NULL DEFAULT 0,
    retry_at          timestamptz,
    last_error        text,
    delivered_at      timestamptz,
    delivered_to      text,
    UNIQUE (profile, number)
);
CREATE INDEX ON batches (profile, number) WHERE delivered_at IS NULL;

-- A batch's file until it is delivered, so that any instance sends the same bytes again.
CREATE TABLE batch_chunks (
    batch bigint  NOT NULL REFERENCES batches ON DELETE CASCADE,
    index integer NOT NULL,
    bytes bytea   NOT NULL,
    PRIMARY KEY (batch, index)
);
