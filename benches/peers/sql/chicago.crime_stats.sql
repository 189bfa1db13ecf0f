SELECT
    strftime(day, '%Y-%m') AS month, primary_description, district,
    count(*) AS total_crimes,
    count(*) FILTER (arrest) AS crimes_with_arrest,
    count(*) FILTER (domestic) AS domestic_violence_crimes,
    count(*) FILTER (indexed) AS fbi_index_crimes
FROM classified(getvariable('input'), getvariable('table'))
GROUP BY ALL
