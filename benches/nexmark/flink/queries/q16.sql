-- With 10,000 channels, building sets of distinct values in a first phase costs more than it saves.
SET 'table.optimizer.agg-phase-strategy' = 'ONE_PHASE';

CREATE TABLE events (
    event_type INT,
    bid ROW<auction BIGINT, bidder BIGINT, price BIGINT, channel STRING, `dateTime` BIGINT>
) LIKE bounded_source;

CREATE TABLE results (
    window_start TIMESTAMP_LTZ(3), channel STRING, last_minute STRING, bids BIGINT, low_bids BIGINT,
    middle_bids BIGINT, high_bids BIGINT, bidders BIGINT, low_bidders BIGINT, middle_bidders BIGINT,
    high_bidders BIGINT, auctions BIGINT, low_auctions BIGINT, middle_auctions BIGINT, high_auctions BIGINT,
    PRIMARY KEY (window_start, channel) NOT ENFORCED
) LIKE upsert_sink;

-- A window would give no early results, so the day is a key. Arithmetic finds it for less than formatting would.
CREATE VIEW bids AS
SELECT
    TO_TIMESTAMP_LTZ(bid.`dateTime` / 86400000 * 86400000, 3) AS window_start,
    bid.auction, bid.bidder, bid.price, bid.channel, bid.`dateTime`
FROM events
WHERE event_type = 2;

INSERT INTO results
SELECT
    window_start,
    channel,
    DATE_FORMAT(TO_TIMESTAMP_LTZ(MAX(`dateTime`), 3), 'HH:mm'),
    COUNT(*),
    COUNT(*) FILTER (WHERE price < 10000),
    COUNT(*) FILTER (WHERE price >= 10000 AND price < 1000000),
    COUNT(*) FILTER (WHERE price >= 1000000),
    COUNT(DISTINCT bidder),
    COUNT(DISTINCT bidder) FILTER (WHERE price < 10000),
    COUNT(DISTINCT bidder) FILTER (WHERE price >= 10000 AND price < 1000000),
    COUNT(DISTINCT bidder) FILTER (WHERE price >= 1000000),
    COUNT(DISTINCT auction),
    COUNT(DISTINCT auction) FILTER (WHERE price < 10000),
    COUNT(DISTINCT auction) FILTER (WHERE price >= 10000 AND price < 1000000),
    COUNT(DISTINCT auction) FILTER (WHERE price >= 1000000)
FROM bids
GROUP BY window_start, channel;
