-- To shrink a wide row, PostgreSQL moves its ordinary columns out of line before it compresses those
-- that are stored MAIN. That cost each record two more rows, for its BCID and its elements.
ALTER TABLE cdrs ALTER bcid SET STORAGE MAIN, ALTER elements SET STORAGE MAIN,
    ALTER icid SET STORAGE MAIN, ALTER subscriber SET STORAGE MAIN;
ALTER TABLE open_calls ALTER bcid SET STORAGE MAIN, ALTER elements SET STORAGE MAIN,
    ALTER icid SET STORAGE MAIN, ALTER subscriber SET STORAGE MAIN;
