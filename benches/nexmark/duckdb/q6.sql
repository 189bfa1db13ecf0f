WITH winner AS (
    SELECT seller, id AS auction, price, bid.dateTime
    FROM auction JOIN bid ON bid.auction = id AND bid.dateTime BETWEEN auction.dateTime AND expires
    QUALIFY row_number() OVER (PARTITION BY id ORDER BY price DESC, bid.dateTime) = 1
)
SELECT seller, auction, (sum(price) OVER recent)::DOUBLE / count(*) OVER recent AS mean_price
FROM winner
WINDOW recent AS (PARTITION BY seller ORDER BY dateTime, auction % 1000 ROWS 10 PRECEDING)
