CREATE TABLE events (
    event_type INT,
    bid ROW<auction BIGINT, bidder BIGINT, price BIGINT, channel STRING, url STRING, `dateTime` BIGINT, extra STRING>
) LIKE bounded_source;

CREATE TABLE results (
    auction BIGINT, bidder BIGINT, price BIGINT, channel STRING, url STRING, `dateTime` TIMESTAMP_LTZ(3), extra STRING,
    place BIGINT,
    PRIMARY KEY (auction, place) NOT ENFORCED
) LIKE upsert_sink;

CREATE VIEW bids AS
SELECT bid.auction, bid.bidder, bid.price, bid.channel, bid.url, bid.`dateTime`, bid.extra
FROM events
WHERE event_type = 2;

INSERT INTO results
SELECT auction, bidder, price, channel, url, TO_TIMESTAMP_LTZ(`dateTime`, 3), extra, place
FROM (
    SELECT
        *,
        ROW_NUMBER() OVER (PARTITION BY auction ORDER BY price DESC, bidder, channel, url, `dateTime`, extra) AS place
    FROM bids
)
WHERE place <= 10;
