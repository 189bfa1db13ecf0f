CREATE TABLE events (
    event_type INT,
    bid ROW<auction BIGINT, bidder BIGINT, price BIGINT, `dateTime` BIGINT, extra STRING>,
    event_time AS TO_TIMESTAMP_LTZ(bid.`dateTime`, 3),
    WATERMARK FOR event_time AS event_time - INTERVAL '4' SECOND
) LIKE bounded_source;

CREATE TABLE results (
    auction BIGINT, bidder BIGINT, price BIGINT, `dateTime` TIMESTAMP_LTZ(3), extra STRING
) LIKE append_sink;

CREATE VIEW bids AS
SELECT bid.auction, bid.bidder, bid.price, bid.`dateTime`, bid.extra, event_time FROM events WHERE event_type = 2;

CREATE VIEW windowed AS SELECT * FROM TUMBLE(TABLE bids, DESCRIPTOR(event_time), INTERVAL '10' SECOND);

-- A window top-N cannot keep ties, so this joins each window to its maximum. With `>=`, the window is the only key.
INSERT INTO results
SELECT auction, bidder, price, TO_TIMESTAMP_LTZ(`dateTime`, 3), extra
FROM windowed
JOIN (SELECT window_start, window_end, MAX(price) AS highest FROM windowed GROUP BY window_start, window_end) peaks
ON windowed.window_start = peaks.window_start AND windowed.window_end = peaks.window_end AND price >= highest;
