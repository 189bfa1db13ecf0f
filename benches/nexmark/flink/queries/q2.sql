CREATE TABLE events (
    event_type INT,
    bid ROW<auction BIGINT, price BIGINT>
) LIKE bounded_source;

CREATE TABLE results (
    auction BIGINT, price BIGINT
) LIKE append_sink;

INSERT INTO results
SELECT bid.auction, bid.price
FROM events
WHERE event_type = 2 AND MOD(bid.auction, 123) = 0;
