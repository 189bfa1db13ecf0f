-- Crimes of 22 districts, evenly over 2024, each up to six hours behind. One in a hundred has an unlisted code.
WITH crimes AS (
    SELECT
        range AS n,
        greatest(0, n * (366 * 1440) // getvariable('records') - below(n, 0, 360)) AS minute,
        1 + below(n, 1, 22) AS district,
        -- In one fortnight in eight, a district has enough index crimes to be reported.
        if(chance(minute // (14 * 1440) * 22 + district, 2) < 0.125, 0.75, 0.42) AS index_share
    FROM range(getvariable('records'))
)
SELECT concat_ws(
    ',',
    90000001 + n,
    strftime(timed(n, TIMESTAMP '2024-01-01' + to_minutes(minute)), '%Y-%m-%dT%H:%M:00.000Z'),
    CASE
        WHEN chance(n, 3) < 0.01 AND NOT closing(n) THEN '9999'
        WHEN chance(n, 4) < index_share THEN pick(n, 5, ['0701', '0702', '0751'])
        ELSE pick(n, 5, ['048X', '7101', '7102'])
    END,
    if(chance(n, 6) < 0.2, 'True', 'False'),
    if(chance(n, 7) < 0.15, 'True', 'False'),
    district || '.0',
    if(chance(n, 8) < 0.9, (1 + below(n, 9, 77)) || '.0', ''),
    '41.' || (650000000 + below(n, 10, 349000000)),
    '-87.' || (530000000 + below(n, 11, 320000000))
) AS "ID,Date,IUCR,Arrest,Domestic,District,ComArea,Latitude,Longitude"
FROM crimes
