SELECT
    date_trunc('day', dateTime)::TIMESTAMP AS window_start,
    auction,
    count(*) AS bids,
    count(*) FILTER (WHERE price < 10000) AS low_bids,
    count(*) FILTER (WHERE price >= 10000 AND price < 1000000) AS middle_bids,
    count(*) FILTER (WHERE price >= 1000000) AS high_bids,
    min(price) AS min_price,
    max(price) AS max_price,
    sum(price)::DOUBLE / count(*) AS mean_price,
    sum(price)::BIGINT AS total_price
FROM bid
GROUP BY ALL
