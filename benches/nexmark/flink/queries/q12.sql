CREATE TABLE events (
    event_type INT,
    bid ROW<bidder BIGINT>,
    read_at AS PROCTIME()
) LIKE endless_source;

CREATE TABLE results (
    window_start TIMESTAMP_LTZ(3), window_end TIMESTAMP_LTZ(3), bidder BIGINT, bids BIGINT
) LIKE append_sink;

-- This job has no final checkpoint, and would idle until the next one made its last rows visible.
SET 'execution.checkpointing.interval' = '2 s';

CREATE VIEW bids AS SELECT bid.bidder, read_at FROM events WHERE event_type = 2;

INSERT INTO results
SELECT window_start, window_end, bidder, COUNT(*)
FROM TUMBLE(TABLE bids, DESCRIPTOR(read_at), INTERVAL '10' SECOND)
GROUP BY window_start, window_end, bidder;
