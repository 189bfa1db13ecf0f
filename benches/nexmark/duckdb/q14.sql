SELECT
    auction, bidder, bid.price * 0.908 AS price, dateTime, extra,
    CASE WHEN hour(dateTime) IN (7, 19) THEN 'other' WHEN hour(dateTime) BETWEEN 8 AND 18 THEN 'day' ELSE 'night' END
        AS time_of_day,
    length(extra) - length(replace(extra, 'c', '')) AS letters
FROM bid
WHERE bid.price * 0.908 > 1000000 AND bid.price * 0.908 < 50000000
