CREATE TABLE events (
    event_type INT,
    bid ROW<auction BIGINT, `dateTime` BIGINT>,
    event_time AS TO_TIMESTAMP_LTZ(bid.`dateTime`, 3),
    WATERMARK FOR event_time AS event_time - INTERVAL '4' SECOND
) LIKE bounded_source;

CREATE TABLE results (
    window_start TIMESTAMP_LTZ(3), auction BIGINT, bids BIGINT
) LIKE append_sink;

CREATE VIEW bids AS SELECT bid.auction, event_time FROM events WHERE event_type = 2;

CREATE VIEW counted AS
SELECT window_start, window_end, auction, COUNT(*) AS bids
FROM HOP(TABLE bids, DESCRIPTOR(event_time), INTERVAL '2' SECOND, INTERVAL '10' SECOND)
GROUP BY window_start, window_end, auction;

-- A window top-N cannot keep ties, so this joins each window to its maximum. With `>=`, the window is the only key.
INSERT INTO results
SELECT counted.window_start, auction, bids
FROM counted
JOIN (SELECT window_start, window_end, MAX(bids) AS most FROM counted GROUP BY window_start, window_end) peaks
ON counted.window_start = peaks.window_start AND counted.window_end = peaks.window_end AND bids >= most;
