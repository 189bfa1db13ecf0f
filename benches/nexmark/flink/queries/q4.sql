CREATE TABLE events (
    event_type INT,
    auction ROW<id BIGINT, `dateTime` BIGINT, expires BIGINT, category BIGINT>,
    bid ROW<auction BIGINT, price BIGINT, `dateTime` BIGINT>
) LIKE bounded_source;

CREATE TABLE results (
    category BIGINT, mean_price DOUBLE,
    PRIMARY KEY (category) NOT ENFORCED
) LIKE upsert_sink;

CREATE VIEW auctions AS
SELECT auction.id, auction.`dateTime` AS opened, auction.expires, auction.category FROM events WHERE event_type = 1;

CREATE VIEW bids AS SELECT bid.auction, bid.price, bid.`dateTime` FROM events WHERE event_type = 2;

INSERT INTO results
SELECT category, CAST(SUM(price) AS DOUBLE) / COUNT(*)
FROM (
    SELECT category, MAX(price) AS price
    FROM auctions JOIN bids ON auction = id AND `dateTime` BETWEEN opened AND expires
    GROUP BY id, category
)
GROUP BY category;
