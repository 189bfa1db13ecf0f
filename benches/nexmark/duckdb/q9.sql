SELECT
    id AS auction, bidder, price, bid.dateTime, bid.extra,
    itemName, description, initialBid, reserve, auction.dateTime AS opened, expires, seller, category,
    auction.extra AS auction_extra
FROM auction JOIN bid ON bid.auction = id AND bid.dateTime BETWEEN auction.dateTime AND expires
QUALIFY row_number() OVER (PARTITION BY id ORDER BY price DESC, bid.dateTime, bidder, bid.extra) = 1
