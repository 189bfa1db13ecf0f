CREATE TABLE events (
    event_type INT,
    bid ROW<auction BIGINT, bidder BIGINT, price BIGINT, `dateTime` BIGINT>
) LIKE bounded_source;

CREATE TABLE results (
    auction BIGINT, bidder BIGINT, price BIGINT, `dateTime` TIMESTAMP_LTZ(3), `value` STRING
) LIKE append_sink;

SET 'pipeline.global-job-parameters' = 'table:${table}';

CREATE FUNCTION side_input AS 'bench.SideInput';

-- The table has every key, so no bid needs to be dropped.
INSERT INTO results
SELECT bid.auction, bid.bidder, bid.price, TO_TIMESTAMP_LTZ(bid.`dateTime`, 3), side_input(MOD(bid.auction, 10000))
FROM events
WHERE event_type = 2;
