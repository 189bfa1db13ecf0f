CREATE TABLE events (
    event_type INT,
    bid ROW<auction BIGINT, bidder BIGINT, price BIGINT, `dateTime` BIGINT, extra STRING>,
    hour_of_day AS MOD(bid.`dateTime` / 3600000, 24)
) LIKE bounded_source;

CREATE TABLE results (
    auction BIGINT, bidder BIGINT, price DECIMAL(23, 3), `dateTime` TIMESTAMP_LTZ(3), extra STRING, time_of_day STRING,
    letters BIGINT
) LIKE append_sink;

CREATE FUNCTION count_char AS 'bench.CountChar';

-- The filter is in integers, so that only the bids that pass it need decimals.
INSERT INTO results
SELECT
    bid.auction, bid.bidder, bid.price * 0.908, TO_TIMESTAMP_LTZ(bid.`dateTime`, 3), bid.extra,
    CASE
        WHEN hour_of_day BETWEEN 8 AND 18 THEN 'day'
        WHEN hour_of_day >= 20 OR hour_of_day <= 6 THEN 'night'
        ELSE 'other'
    END,
    count_char(bid.extra)
FROM events
WHERE event_type = 2 AND bid.price * 908 > 1000000000 AND bid.price * 908 < 50000000000;
