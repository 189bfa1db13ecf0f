SELECT category, sum(price)::DOUBLE / count(*) AS mean_price
FROM (
    SELECT category, max(price) AS price
    FROM auction JOIN bid ON bid.auction = id AND bid.dateTime BETWEEN auction.dateTime AND expires
    GROUP BY id, category
)
GROUP BY category
