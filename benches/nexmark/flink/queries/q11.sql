CREATE TABLE events (
    event_type INT,
    bid ROW<bidder BIGINT, `dateTime` BIGINT>,
    event_time AS TO_TIMESTAMP_LTZ(bid.`dateTime`, 3),
    WATERMARK FOR event_time AS event_time - INTERVAL '4' SECOND
) LIKE bounded_source;

CREATE TABLE results (
    window_start TIMESTAMP_LTZ(3), window_end TIMESTAMP_LTZ(3), bidder BIGINT, bids BIGINT
) LIKE append_sink;

CREATE VIEW bids AS SELECT bid.bidder, event_time FROM events WHERE event_type = 2;

-- Flink also puts rows that are exactly one gap apart in one session, so its gap is a millisecond shorter.
INSERT INTO results
SELECT window_start, window_end + INTERVAL '0.001' SECOND, bidder, COUNT(*)
FROM SESSION(TABLE bids PARTITION BY bidder, DESCRIPTOR(event_time), INTERVAL '9.999' SECOND)
GROUP BY window_start, window_end, bidder;
