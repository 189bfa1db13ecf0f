SELECT DISTINCT time_bucket(INTERVAL 10 SECOND, person.dateTime) AS window_start, person.id, name
FROM person JOIN auction ON seller = person.id
WHERE time_bucket(INTERVAL 10 SECOND, person.dateTime) = time_bucket(INTERVAL 10 SECOND, auction.dateTime)
