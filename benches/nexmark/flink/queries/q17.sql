CREATE TABLE events (
    event_type INT,
    bid ROW<auction BIGINT, price BIGINT, `dateTime` BIGINT>
) LIKE bounded_source;

CREATE TABLE results (
    window_start TIMESTAMP_LTZ(3), auction BIGINT, bids BIGINT, low_bids BIGINT, middle_bids BIGINT, high_bids BIGINT,
    min_price BIGINT, max_price BIGINT, mean_price DOUBLE, total_price BIGINT,
    PRIMARY KEY (window_start, auction) NOT ENFORCED
) LIKE upsert_sink;

-- A window would give no early results, so the day is a key. Arithmetic finds it for less than formatting would.
CREATE VIEW bids AS
SELECT
    TO_TIMESTAMP_LTZ(bid.`dateTime` / 86400000 * 86400000, 3) AS window_start,
    bid.auction, bid.price
FROM events
WHERE event_type = 2;

INSERT INTO results
SELECT
    window_start,
    auction,
    COUNT(*),
    COUNT(*) FILTER (WHERE price < 10000),
    COUNT(*) FILTER (WHERE price >= 10000 AND price < 1000000),
    COUNT(*) FILTER (WHERE price >= 1000000),
    MIN(price),
    MAX(price),
    CAST(SUM(price) AS DOUBLE) / COUNT(*),
    SUM(price)
FROM bids
GROUP BY window_start, auction;
