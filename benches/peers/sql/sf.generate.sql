-- 100 calls a second. One in four is up to 150 s behind, and one in a thousand repeats the one before it.
WITH numbered AS (
    SELECT if(range % 1000 = 999 AND NOT closing(range), range - 1, range) AS n FROM range(getvariable('records'))
),
calls AS (
    SELECT
        n,
        timed(n, date_trunc('minute', TIMESTAMP '2024-03-15 18:00:00'
            + to_seconds(greatest(0, n // 100 - if(chance(n, 0) < 0.25, below(n, 1, 150), 0))))) AS time,
        strftime(time, '%Y-%m-%dT00:00:00.000') AS day,
        -- The real crime types are typed by hand: of 3,500, a few are common. A rank's share is about rank^-1.2.
        floor(pow(1 - chance(n, 2) * (1 - pow(3501, -0.2)), -5))::INTEGER AS rank,
        pick(n, 3, ['Alder St', 'Foghorn Av', 'Gull St', 'Juniper Wy', 'Lantern St', 'Pelican Bl']) AS street,
        chance(n, 4) AS place
    FROM numbered
)
SELECT concat(
    '{"crime_id":"', 240750001 + n,
    '","original_crime_type_name":"Incident ', lpad(rank::VARCHAR, 5, '0'),
    '","report_date":"', day, '","call_date":"', day, '","offense_date":"', day,
    strftime(time, '","call_time":"%H:%M","call_date_time":"%Y-%m-%dT%H:%M:00.000'),
    '","disposition":"', pick(n, 5, ['ADV', 'ARR', 'CIT', 'GOA', 'HAN', 'REP', 'UNK']),
    '","address":"', if(place < 0.33, street || '/Tidewater Av', concat(1 + below(n, 6, 39), '00 Block Of ', street)),
    '","city":"San Francisco","state":"CA","agency_id":"1","address_type":"',
    CASE WHEN place < 0.33 THEN 'Intersection' WHEN place < 0.88 THEN 'Premise Address' ELSE 'Common Location' END,
    '","common_location":"', if(place < 0.88, '', 'Foghorn Market, Sf'), '"}'
)
FROM calls
