-- Visits by a million users, evenly over 23 hours of one day, each up to ten seconds behind.
WITH visits AS (
    SELECT range AS n, n * 82800000 // getvariable('records') - below(n, 0, 10000) AS millisecond
    FROM range(getvariable('records'))
)
SELECT concat(
    '{"user":"u', lpad(below(n, 1, 1000000)::VARCHAR, 7, '0'),
    '","time":"', strftime(timed(n, TIMESTAMP '2024-03-15 00:30:00' + to_milliseconds(millisecond)), '%Y-%m-%dT%H:%M:%S.%g'),
    '","page":"/', pick(n, 2, ['catalogue', 'search', 'reviews', 'basket']), '/item-', below(n, 3, 100000),
    '","status":', pick(n, 4, [200, 200, 200, 304, 404]), ',"ms":', below(n, 5, 900), '}'
)
FROM visits
