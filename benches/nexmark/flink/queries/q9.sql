-- Mini-batches would only make the join buffer rows that it cannot combine. The sink still writes once a second.
SET 'table.exec.mini-batch.enabled' = 'false';

CREATE TABLE events (
    event_type INT,
    auction ROW<
        id BIGINT, itemName STRING, description STRING, initialBid BIGINT, reserve BIGINT, `dateTime` BIGINT,
        expires BIGINT, seller BIGINT, category BIGINT, extra STRING
    >,
    bid ROW<auction BIGINT, bidder BIGINT, price BIGINT, `dateTime` BIGINT, extra STRING>
) LIKE bounded_source;

CREATE TABLE results (
    auction BIGINT, bidder BIGINT, price BIGINT, `dateTime` TIMESTAMP_LTZ(3), extra STRING, itemName STRING,
    description STRING, initialBid BIGINT, reserve BIGINT, opened TIMESTAMP_LTZ(3), expires TIMESTAMP_LTZ(3),
    seller BIGINT, category BIGINT, auction_extra STRING,
    PRIMARY KEY (auction) NOT ENFORCED
) LIKE upsert_sink;

CREATE VIEW auctions AS
SELECT
    auction.id, auction.itemName, auction.description, auction.initialBid, auction.reserve,
    auction.`dateTime` AS opened, auction.expires, auction.seller, auction.category, auction.extra AS auction_extra
FROM events
WHERE event_type = 1;

CREATE VIEW bids AS
SELECT bid.auction, bid.bidder, bid.price, bid.`dateTime`, bid.extra FROM events WHERE event_type = 2;

INSERT INTO results
SELECT
    id, bidder, price, TO_TIMESTAMP_LTZ(`dateTime`, 3), extra,
    itemName, description, initialBid, reserve, TO_TIMESTAMP_LTZ(opened, 3), TO_TIMESTAMP_LTZ(expires, 3), seller,
    category, auction_extra
FROM (
    SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY price DESC, `dateTime`, bidder, extra) AS place
    FROM auctions JOIN bids ON auction = id AND `dateTime` BETWEEN opened AND expires
)
WHERE place = 1;
