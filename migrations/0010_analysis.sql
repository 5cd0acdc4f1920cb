-- These tables turn over within seconds, so they were analysed without pause. No plan needs it.
ALTER TABLE open_calls SET (autovacuum_analyze_threshold = 2147483647);
ALTER TABLE fraud_histories SET (autovacuum_analyze_threshold = 2147483647);
ALTER TABLE call_changes SET (autovacuum_analyze_threshold = 2147483647);
