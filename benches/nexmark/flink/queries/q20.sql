CREATE TABLE events (
    event_type INT,
    auction ROW<
        id BIGINT, itemName STRING, description STRING, initialBid BIGINT, reserve BIGINT, `dateTime` BIGINT,
        expires BIGINT, seller BIGINT, category BIGINT, extra STRING
    >,
    bid ROW<auction BIGINT, bidder BIGINT, price BIGINT, channel STRING, url STRING, `dateTime` BIGINT, extra STRING>
) LIKE bounded_source;

CREATE TABLE results (
    auction BIGINT, bidder BIGINT, price BIGINT, channel STRING, url STRING, `dateTime` TIMESTAMP_LTZ(3), extra STRING,
    itemName STRING, description STRING, initialBid BIGINT, reserve BIGINT, opened TIMESTAMP_LTZ(3),
    expires TIMESTAMP_LTZ(3), seller BIGINT, category BIGINT, auction_extra STRING
) LIKE append_sink;

CREATE VIEW auctions AS
SELECT
    auction.id, auction.itemName, auction.description, auction.initialBid, auction.reserve,
    auction.`dateTime` AS opened, auction.expires, auction.seller, auction.category, auction.extra AS auction_extra
FROM events
WHERE event_type = 1 AND auction.category = 10;

CREATE VIEW bids AS
SELECT bid.auction, bid.bidder, bid.price, bid.channel, bid.url, bid.`dateTime`, bid.extra
FROM events
WHERE event_type = 2;

INSERT INTO results
SELECT
    auction, bidder, price, channel, url, TO_TIMESTAMP_LTZ(`dateTime`, 3), extra,
    itemName, description, initialBid, reserve, TO_TIMESTAMP_LTZ(opened, 3), TO_TIMESTAMP_LTZ(expires, 3), seller,
    category, auction_extra
FROM bids JOIN auctions ON auction = id;
