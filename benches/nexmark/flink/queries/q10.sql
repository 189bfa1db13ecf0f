CREATE TABLE events (
    event_type INT,
    bid ROW<auction BIGINT, bidder BIGINT, price BIGINT, `dateTime` BIGINT, extra STRING>,
    placed AS TO_TIMESTAMP_LTZ(bid.`dateTime`, 3)
) LIKE bounded_source;

CREATE TABLE results (
    auction BIGINT, bidder BIGINT, price BIGINT, `dateTime` TIMESTAMP_LTZ(3), extra STRING, `day` STRING,
    `minute` STRING
) LIKE append_sink;

INSERT INTO results
SELECT
    bid.auction, bid.bidder, bid.price, placed, bid.extra,
    DATE_FORMAT(placed, 'yyyy-MM-dd'), DATE_FORMAT(placed, 'HH:mm')
FROM events
WHERE event_type = 2;
