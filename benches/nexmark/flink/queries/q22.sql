CREATE TABLE events (
    event_type INT,
    bid ROW<auction BIGINT, bidder BIGINT, price BIGINT, channel STRING, url STRING>
) LIKE bounded_source;

CREATE TABLE results (
    auction BIGINT, bidder BIGINT, price BIGINT, channel STRING, folder1 STRING, folder2 STRING, folder3 STRING
) LIKE append_sink;

INSERT INTO results
SELECT
    bid.auction, bid.bidder, bid.price, bid.channel,
    SPLIT_INDEX(bid.url, '/', 3), SPLIT_INDEX(bid.url, '/', 4), SPLIT_INDEX(bid.url, '/', 5)
FROM events
WHERE event_type = 2;
