-- The streams that may still be written to. Each write locks its stream's row here, so none can
-- commit after the correlator has closed the stream. The row is never updated, unlike the stream's
-- cursor, so a long backup leaves no old versions for a write to pass over.
CREATE TABLE journal_writers (
    stream bigint PRIMARY KEY
);

-- When a stream was put back to be read again, because some of its rows never were.
ALTER TABLE journal_streams ADD reopened_at timestamptz;

-- A second count of the journal's events, which shares no cursor with the correlator.
CREATE TABLE journal_counts (
    stream     bigint PRIMARY KEY,
    day        date   NOT NULL, -- its partition
    counted_to bigint NOT NULL,
    first_day  date,            -- of its events' arrival
    last_day   date
);
CREATE TABLE journal_days (
    day     date   PRIMARY KEY, -- of arrival
    counted bigint NOT NULL,
    unread  bigint NOT NULL DEFAULT 0 -- counted here, and passed over by the correlator
);

-- The time by the service's own count, which a jump of the wall clock does not move.
ALTER TABLE correlator
    ADD confirmed_time timestamptz,
    ADD clock_jumped_ms bigint NOT NULL DEFAULT 0; -- the service clock at the last jump

-- As before, but a partition that exists is found without the lock, which another caller may hold
-- while it waits to attach a later one.
CREATE OR REPLACE FUNCTION add_partition(parent text, first date, days integer) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    child text := parent || '_' || to_char(first, 'YYYYMMDD');
BEGIN
    IF to_regclass(quote_ident(child)) IS NOT NULL THEN
        RETURN;
    END IF;
    PERFORM pg_advisory_xact_lock(4491, 2);
    -- Unlike to_regclass, whose answer is cached, this sees a table that was made during the wait.
    IF NOT EXISTS (SELECT FROM pg_inherits JOIN pg_class ON oid = inhrelid
                   WHERE inhparent = quote_ident(parent)::regclass AND relname = child) THEN
        EXECUTE format(
            'CREATE TABLE %I (LIKE %I INCLUDING DEFAULTS INCLUDING STORAGE INCLUDING COMPRESSION)
             WITH (toast_tuple_target = 1024)', child, parent);
        EXECUTE format('ALTER TABLE %I ATTACH PARTITION %I FOR VALUES FROM (%L) TO (%L)',
            parent, child, first, first + days);
    END IF;
END $$;

-- A cast to regclass reads the present catalog, and gives a number for a partition that a purge has
-- dropped since the statement began. The join reads the name in the statement's own snapshot.
CREATE OR REPLACE FUNCTION partitions(parent regclass) RETURNS TABLE (name text, first date) LANGUAGE sql AS $$
    SELECT relname::text, to_date(right(relname::text, 8), 'YYYYMMDD')
    FROM pg_inherits JOIN pg_class ON pg_class.oid = inhrelid WHERE inhparent = parent
$$;
