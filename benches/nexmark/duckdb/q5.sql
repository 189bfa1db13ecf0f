SELECT time_bucket(INTERVAL 2 SECOND, dateTime) - to_seconds(back) AS window_start, auction, count(*) AS bids
FROM bid, range(0, 10, 2) slides(back)
GROUP BY window_start, auction
QUALIFY rank() OVER (PARTITION BY window_start ORDER BY bids DESC) = 1
