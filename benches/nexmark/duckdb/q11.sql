WITH marked AS (
    SELECT bidder, dateTime, (dateTime < lag(dateTime) OVER earlier + INTERVAL 10 SECOND) IS NOT TRUE AS is_first
    FROM bid
    WINDOW earlier AS (PARTITION BY bidder ORDER BY dateTime)
), numbered AS (
    SELECT bidder, dateTime, count_if(is_first) OVER (PARTITION BY bidder ORDER BY dateTime) AS session FROM marked
)
SELECT min(dateTime) AS window_start, max(dateTime) + INTERVAL 10 SECOND AS window_end, bidder, count(*) AS bids
FROM numbered
GROUP BY bidder, session
