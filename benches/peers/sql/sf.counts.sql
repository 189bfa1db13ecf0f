WITH calls AS (
    SELECT DISTINCT ON (trim(crime_id), call_date_time)
        time_bucket(INTERVAL 5 MINUTE, call_date_time) AS pane,
        nullif(trim(original_crime_type_name), '') AS original_crime_type_name,
        nullif(trim(disposition), '') AS disposition
    FROM read_json(getvariable('input'), format = 'newline_delimited', columns = {
        crime_id: 'VARCHAR', call_date_time: 'TIMESTAMP', original_crime_type_name: 'VARCHAR', disposition: 'VARCHAR'
    })
),
counts AS (
    SELECT start, original_crime_type_name, disposition, count(*) AS count
    FROM (SELECT unnest([pane, pane - INTERVAL 5 MINUTE]) AS start, * FROM calls)
    GROUP BY ALL
)
SELECT
    start::TIMESTAMPTZ AS window_start, (start + INTERVAL 10 MINUTE)::TIMESTAMPTZ AS window_end,
    original_crime_type_name, disposition, trim(description) AS description, count
FROM counts
LEFT JOIN read_json(getvariable('table')) ON disposition = trim(disposition_code)
