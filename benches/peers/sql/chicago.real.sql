-- The real crimes with the topic's columns, oldest first, and then the first few again as closing records.
WITH crimes AS (
    SELECT strptime("Date", '%m/%d/%Y %I:%M:%S %p') AS time, *
    FROM read_csv(getvariable('input'), header = true, all_varchar = true)
)
SELECT concat(
    ID, ',', strftime(time, '%Y-%m-%dT%H:%M:%S.000Z'), ',', IUCR, ',',
    if(Arrest::BOOLEAN, 'True', 'False'), ',', if(Domestic::BOOLEAN, 'True', 'False'), ',',
    District::DOUBLE, ',', "Community Area"::DOUBLE, ',', Latitude, ',', Longitude
) AS "ID,Date,IUCR,Arrest,Domestic,District,ComArea,Latitude,Longitude"
FROM (FROM crimes UNION ALL (SELECT * REPLACE (TIMESTAMP '2026-01-15 12:00:00' AS time) FROM crimes LIMIT 16))
ORDER BY time, ID
