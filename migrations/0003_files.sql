-- Files of event messages, and what retention has removed.

-- The transfer log.
CREATE TABLE files (
    id          bigint      GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    ftp_user    text,                -- null for an import
    address     text,
    name        text        NOT NULL,
    listed      boolean     NOT NULL DEFAULT false, -- its user sees it under that name
    started_at  timestamptz NOT NULL DEFAULT now(),
    finished_at timestamptz,
    outcome     text        NOT NULL DEFAULT 'receiving',
    detail      text,
    size        bigint,
    sha256      text,
    format      text,
    element_id  text,
    sequence    bigint,
    created     text,                -- as its header says, on the element's clock
    priority    smallint    NOT NULL,
    resent      boolean     NOT NULL,
    events      bigint      NOT NULL DEFAULT 0,
    damaged     bigint      NOT NULL DEFAULT 0,
    skipped     bigint      NOT NULL DEFAULT 0,
    kept        bytea                -- the start of a refused file, for review
);
CREATE INDEX ON files (ftp_user, name) WHERE listed;
CREATE INDEX ON files (element_id, created, sequence) WHERE outcome = 'stored' AND sequence IS NOT NULL;
CREATE INDEX ON files (id) WHERE kept IS NOT NULL;

ALTER TABLE journal_streams ADD file bigint REFERENCES files; -- null for live traffic

ALTER TABLE correlator
    ADD identity      text   NOT NULL DEFAULT gen_random_uuid(), -- tells one database's archives from another's
    ADD purged_to     bigint NOT NULL DEFAULT 0,                 -- the last position that is gone
    ADD purged_digest bytea  NOT NULL DEFAULT decode(repeat('00', 32), 'hex'),
    ADD purged_before timestamptz;                               -- an older event's call may be gone

-- The partitions of `parent`, with the first day of each.
CREATE FUNCTION partitions(parent regclass) RETURNS TABLE (name text, first date) LANGUAGE sql AS $$
    SELECT inhrelid::regclass::text, to_date(right(inhrelid::regclass::text, 8), 'YYYYMMDD')
    FROM pg_inherits WHERE inhparent = parent
$$;

CREATE FUNCTION drop_partition(parent text, first date) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('DROP TABLE IF EXISTS %I', parent || '_' || to_char(first, 'YYYYMMDD'));
END $$;
