-- Consecutive rows of one stream, which were moved here from `journal` and compressed together.
-- A stream's blocks hold its first rows, and `journal` holds the rest.
CREATE TABLE journal_blocks (
    day          date   NOT NULL,
    stream       bigint NOT NULL,
    first_number bigint NOT NULL,
    last_number  bigint NOT NULL,
    body         bytea  NOT NULL, -- the first byte is the version
    PRIMARY KEY (day, stream, last_number)
) PARTITION BY RANGE (day);
ALTER TABLE journal_blocks ALTER body SET STORAGE EXTERNAL;

-- The streams that have rows in `journal`, or may still get some.
CREATE TABLE journal_unpacked (
    day    date   NOT NULL,
    stream bigint NOT NULL,
    PRIMARY KEY (day, stream)
);

-- Prepares a day for its first block. From then on the day's partition of `journal` is a queue, which
-- stays small only if vacuum keeps up. Vacuum must not truncate it, since that blocks the writers.
CREATE FUNCTION add_journal_blocks_partition(day date) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    suffix text := to_char(day, 'YYYYMMDD');
BEGIN
    IF to_regclass('journal_blocks_' || suffix) IS NULL THEN
        PERFORM add_partition('journal_blocks', day, 1);
        EXECUTE format('ALTER TABLE IF EXISTS %I SET (
            autovacuum_vacuum_threshold = 50, toast.autovacuum_vacuum_threshold = 50,
            autovacuum_vacuum_scale_factor = 0.1, toast.autovacuum_vacuum_scale_factor = 0.1,
            autovacuum_vacuum_cost_limit = 1000, toast.autovacuum_vacuum_cost_limit = 1000,
            vacuum_truncate = false, toast.vacuum_truncate = false,
            autovacuum_analyze_threshold = 1000000)', 'journal_' || suffix);
    END IF;
END $$;
