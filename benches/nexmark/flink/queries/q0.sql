CREATE TABLE events (
    event_type INT,
    bid ROW<auction BIGINT, bidder BIGINT, price BIGINT, `dateTime` BIGINT, extra STRING>
) LIKE bounded_source;

CREATE TABLE results (
    auction BIGINT, bidder BIGINT, price BIGINT, `dateTime` TIMESTAMP_LTZ(3), extra STRING
) LIKE append_sink;

INSERT INTO results
SELECT bid.auction, bid.bidder, bid.price, TO_TIMESTAMP_LTZ(bid.`dateTime`, 3), bid.extra
FROM events
WHERE event_type = 2;
