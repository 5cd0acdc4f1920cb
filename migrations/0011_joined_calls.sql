-- The search keys of the record's new fields. Nothing here reads or rewrites a stored record, so
-- it takes no longer on a large database. The server fills the keys in afterwards.

ALTER TABLE cdrs
    ADD carrier_code   text,
    ADD call_id        bytea,
    ADD bill_to        text,
    ADD calling_e164   text COLLATE "C",
    ADD called_e164    text COLLATE "C",
    ADD charge_e164    text COLLATE "C",
    ADD called_country text,
    ADD jurisdiction   text,
    ADD intl_code      text,
    ADD is_primary     boolean;
ALTER TABLE open_calls
    ADD carrier_code   text,
    ADD call_id        bytea,
    ADD bill_to        text,
    ADD calling_e164   text COLLATE "C",
    ADD called_e164    text COLLATE "C",
    ADD charge_e164    text COLLATE "C",
    ADD called_country text,
    ADD jurisdiction   text,
    ADD intl_code      text,
    ADD is_primary     boolean,
    ADD other_half_changed boolean NOT NULL DEFAULT false; -- it is closed, and back for that reason
ALTER TABLE cdrs ALTER call_id SET STORAGE MAIN;
ALTER TABLE open_calls ALTER call_id SET STORAGE MAIN;

-- Only the reported digits are indexed. These are the digits that were reported for an E.164 number
-- and that cannot be worked out from it, such as those with a service code before them.
CREATE TABLE number_aliases (
    e164   text COLLATE "C",
    digits text COLLATE "C",
    week   date NOT NULL, -- the last that has a record with them
    PRIMARY KEY (e164, digits)
);

-- How far the search keys have been filled in, going back from the end of the feed.
CREATE TABLE backfill (
    only_row  boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    numbering text,            -- the plans that the correlator last worked with
    position  bigint NOT NULL  -- the records up to here may lack keys
);
INSERT INTO backfill (position) SELECT position FROM correlator;
