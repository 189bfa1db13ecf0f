CREATE TABLE events (
    event_type INT,
    bid ROW<auction BIGINT, bidder BIGINT, price BIGINT, channel STRING, url STRING>
) LIKE bounded_source;

CREATE TABLE results (
    auction BIGINT, bidder BIGINT, price BIGINT, channel STRING, channel_id STRING
) LIKE append_sink;

-- A filter on the id would run the regular expression twice, so the filter only looks for the parameter's name.
INSERT INTO results
SELECT
    bid.auction, bid.bidder, bid.price, bid.channel,
    CASE LOWER(bid.channel)
        WHEN 'apple' THEN '0'
        WHEN 'google' THEN '1'
        WHEN 'facebook' THEN '2'
        WHEN 'baidu' THEN '3'
        ELSE REGEXP_EXTRACT(bid.url, '[?&]channel_id=([^&]+)', 1)
    END
FROM events
WHERE event_type = 2
    AND (POSITION('channel_id=' IN bid.url) > 0 OR LOWER(bid.channel) IN ('apple', 'google', 'facebook', 'baidu'));
