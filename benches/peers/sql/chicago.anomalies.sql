WITH days AS (
    SELECT day, district, count(*) FILTER (indexed) AS indexed, count(*) AS total
    FROM classified(getvariable('input'), getvariable('table'))
    WHERE district IS NOT NULL
    GROUP BY ALL
),
weeks AS (
    SELECT day - range::INTEGER AS start, district, sum(indexed)::BIGINT AS indexed, sum(total)::BIGINT AS total
    FROM days, range(7)
    GROUP BY ALL
)
SELECT
    start::TIMESTAMPTZ AS start_date, (start + 7)::TIMESTAMPTZ AS end_date, district,
    indexed AS fbi_index_crimes, total AS total_crimes, 100 * indexed / total AS fbi_crime_percentage
FROM weeks
WHERE 100 * indexed > 60 * total
