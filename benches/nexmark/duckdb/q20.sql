SELECT
    id AS auction, bidder, price, channel, url, bid.dateTime, bid.extra,
    itemName, description, initialBid, reserve, auction.dateTime AS opened, expires, seller, category,
    auction.extra AS auction_extra
FROM auction JOIN bid ON bid.auction = id
WHERE category = 10
