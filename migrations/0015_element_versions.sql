-- Nearly every pass rewrites an element's row. While a backup holds a snapshot, vacuum cannot remove
-- the old versions, and a look-up by `id` alone would read them all. With a new key for each version,
-- the index leads straight to the current one. An element still has only one row.
ALTER TABLE elements
    ADD version bigint NOT NULL DEFAULT 0,
    DROP CONSTRAINT elements_pkey,
    ADD PRIMARY KEY (id, version),
    SET (fillfactor = 100, autovacuum_vacuum_cost_delay = 0, autovacuum_analyze_threshold = 2147483647,
         vacuum_truncate = false);
CREATE INDEX ON elements (review_ms) WHERE review_ms IS NOT NULL;
