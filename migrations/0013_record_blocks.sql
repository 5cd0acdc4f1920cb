-- Revisions move from the wide rows of `cdrs` to compressed blocks with a narrow row each. Nothing
-- here rewrites a record, so it takes no longer on a large database. The server converts the wide
-- rows afterwards.

-- Consecutive revisions, with their exact JSON and their events. A block is 128 positions. Until a
-- block is full it is stored in pieces, one for each pass.
CREATE TABLE cdr_blocks (
    block          bigint NOT NULL,
    first_position bigint NOT NULL,
    last_position  bigint NOT NULL,
    week           date   NOT NULL,
    records        bytea  NOT NULL, -- in these two, the first byte is the version
    events         bytea  NOT NULL,
    PRIMARY KEY (block, first_position, week)
) PARTITION BY RANGE (week);
ALTER TABLE cdr_blocks ALTER records SET STORAGE EXTERNAL, ALTER events SET STORAGE EXTERNAL;

-- What each revision is searched by. The columns are ordered so that none needs padding.
CREATE TABLE cdr_rows (
    position             bigint      NOT NULL,
    replaces             bigint,
    replaced_by          bigint,     -- 0 if that happened before the row was converted
    start_time           timestamptz NOT NULL,
    answer_time          timestamptz,
    end_time             timestamptz,
    duration_ms          bigint,
    cause                bigint,
    reservation_priority bigint,
    week                 date        NOT NULL,
    revision             integer     NOT NULL,
    priority             integer,
    billing_changed      boolean,
    billable             boolean,
    answered             boolean,
    is_primary           boolean,
    bcid                 bytea       NOT NULL,
    call_id              bytea,      -- null if it is the BCID
    calling              text COLLATE "C", -- these three are without +, spaces and dashes
    called               text COLLATE "C",
    charge               text COLLATE "C",
    calling_e164         text COLLATE "C",
    called_e164          text COLLATE "C",
    charge_e164          text COLLATE "C",
    kind                 text,
    status               text,
    category             text,
    direction            text,
    bill_to              text,
    trunk_group          text,
    carrier_code         text,
    called_country       text,
    jurisdiction         text,
    intl_code            text,
    icid                 text COLLATE "C",
    subscriber           text COLLATE "C",
    elements             text,       -- with a tab between IDs, which is half the size of an array
    events               bytea,      -- the whole set, if it has grown since the block was written
    PRIMARY KEY (bcid, revision, week)
) PARTITION BY RANGE (week);
CREATE INDEX ON cdr_rows (position);
CREATE INDEX ON cdr_rows (start_time);
CREATE INDEX ON cdr_rows (calling, start_time) WHERE calling IS NOT NULL;
CREATE INDEX ON cdr_rows (called, start_time) WHERE called IS NOT NULL;
CREATE INDEX ON cdr_rows (charge, start_time) WHERE charge IS NOT NULL;
CREATE INDEX ON cdr_rows (subscriber, start_time) WHERE subscriber IS NOT NULL;
CREATE INDEX ON cdr_rows (icid) WHERE icid IS NOT NULL;
CREATE INDEX ON cdr_rows (start_time) WHERE status = 'incomplete';
-- Finds the calls that were up at some moment, however long ago they began.
CREATE INDEX ON cdr_rows USING brin (start_time, end_time) WITH (autosummarize = on);

-- The weekly partitions of `cdr_blocks`, `cdr_rows` and `call_links`, in the order of the feed.
CREATE TABLE cdr_weeks (
    id             bigint  GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    week           date    NOT NULL UNIQUE, -- the partitions' key
    written        date    NOT NULL,        -- the same, unless a clock has been wrong
    first_position bigint  NOT NULL,
    first_start    timestamptz,             -- every start time is between these two
    last_start     timestamptz,
    has_wide_rows  boolean NOT NULL DEFAULT false, -- `cdrs` still has a partition for it
    links_listed   boolean NOT NULL DEFAULT true,  -- `bcid_weeks` covers its links
    is_damaged     boolean NOT NULL DEFAULT false  -- a wide row does not match its digest
);

-- The weeks that have a record of, or a link to, a BCID with this prefix. A prefix is a BCID without
-- the low two bytes of its time and of its counter, so an element adds only a few each day.
CREATE TABLE bcid_weeks (
    prefix bytea,
    week   date,
    PRIMARY KEY (prefix, week)
);

-- The changes to the open calls and the fraud histories that the instances hold in memory.
CREATE TABLE state_log (
    kind   smallint NOT NULL,
    number bigint   NOT NULL,
    id     bigint   NOT NULL, -- random, since a restore makes the numbers repeat
    body   bytea    NOT NULL, -- the first byte is the version
    PRIMARY KEY (kind, number)
) WITH (autovacuum_vacuum_cost_delay = 0, autovacuum_analyze_threshold = 2147483647,
        toast.autovacuum_vacuum_cost_delay = 0);
ALTER TABLE state_log ALTER body SET STORAGE EXTERNAL;

-- An earlier release that is still running must not add records that nothing would read.
ALTER TABLE cdrs ADD replaced_by bigint;
CREATE FUNCTION refuse_wide_rows() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE 'the database has been upgraded by a later release of rks: stop this instance';
END $$;
CREATE TRIGGER refuse_wide_rows BEFORE INSERT ON cdrs EXECUTE FUNCTION refuse_wide_rows();

-- The records up to this position are still wide rows. It is null once `cdrs` has been dropped.
ALTER TABLE backfill ADD wide_to bigint;
UPDATE backfill SET position = correlator.position, wide_to = correlator.position FROM correlator;

DO $$
DECLARE
    child record;
    next_position bigint := (SELECT purged_to + 1 FROM correlator);
    last_position bigint;
    first_start timestamptz;
    last_start timestamptz;
BEGIN
    FOR child IN SELECT * FROM partitions('cdrs') WHERE first <= (SELECT week FROM correlator) ORDER BY first LOOP
        EXECUTE format('SELECT max(position), min(start_time), max(start_time) FROM %I', child.name)
            INTO last_position, first_start, last_start;
        INSERT INTO cdr_weeks (week, written, first_position, first_start, last_start, has_wide_rows, links_listed)
        VALUES (child.first, child.first, next_position, first_start, last_start, true, false);
        next_position := greatest(next_position, last_position + 1);
    END LOOP;
END $$;
SELECT add_partition('cdr_blocks', week, 7), add_partition('cdr_rows', week, 7)
FROM (SELECT week FROM cdr_weeks ORDER BY id DESC LIMIT 1) AS in_use;

-- These two views have the same columns, so that one query reads either kind of row.
CREATE VIEW cdr_keys AS
SELECT week, position, revision, replaces, replaced_by, replaced_by IS NULL AS latest, billing_changed,
       bcid, coalesce(call_id, bcid) AS call_id, is_primary, kind, status, category, direction,
       start_time, answer_time, end_time, duration_ms, answered, cause, billable, bill_to,
       calling, called, charge, calling_e164, called_e164, charge_e164,
       trunk_group, carrier_code, called_country, jurisdiction, intl_code,
       icid, subscriber, priority, reservation_priority, string_to_array(elements, E'\t') AS elements, events
FROM cdr_rows;

CREATE VIEW wide_cdr_keys AS
SELECT week, position, revision, (record ->> 'replaces')::bigint AS replaces, replaced_by, latest,
       (record ->> 'billing_changed')::boolean AS billing_changed,
       bcid, call_id, is_primary, kind, status, category, direction,
       start_time, (record ->> 'answer_time')::timestamptz AS answer_time, end_time, duration_ms, answered, cause, billable, bill_to,
       calling, called, charge, calling_e164, called_e164, charge_e164,
       trunk_group, carrier_code, called_country, jurisdiction, intl_code,
       icid, subscriber, priority, reservation_priority, elements, NULL::bytea AS events
FROM cdrs;

CREATE VIEW all_cdr_keys AS
SELECT * FROM cdr_keys
UNION ALL
SELECT * FROM wide_cdr_keys WHERE position <= (SELECT wide_to FROM backfill);

-- The public interface for SQL users. Its columns are never removed or changed.
CREATE VIEW latest_cdrs AS
SELECT encode(bcid, 'hex') AS bcid, encode(call_id, 'hex') AS call_id,
       coalesce(is_primary, direction IS DISTINCT FROM 'terminating' OR length(bcid) = 16) AS is_primary,
       revision, position,
       kind, status, direction, category,
       calling AS calling_number, called AS called_number, charge AS charge_number,
       calling_e164, called_e164, charge_e164,
       start_time, answer_time, end_time, answered, duration_ms, cause,
       billable, bill_to, trunk_group, carrier_code, called_country, jurisdiction,
       elements, icid, subscriber, bcid AS bcid_bytes
FROM all_cdr_keys WHERE latest;

CREATE FUNCTION finish_conversion() RETURNS void LANGUAGE sql AS $$
    CREATE OR REPLACE VIEW all_cdr_keys AS SELECT * FROM cdr_keys;
    DROP VIEW wide_cdr_keys;
    DROP TABLE cdrs;
    DROP FUNCTION refuse_wide_rows;
    UPDATE backfill SET wide_to = NULL;
$$;
SELECT finish_conversion() WHERE NOT EXISTS (SELECT FROM cdr_weeks);
