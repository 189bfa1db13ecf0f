SELECT
    time::DATE::TIMESTAMPTZ AS window_start, (time::DATE + 1)::TIMESTAMPTZ AS window_end, "user", count(*) AS count
FROM read_json(getvariable('input'), format = 'newline_delimited', columns = {"user": 'VARCHAR', time: 'TIMESTAMP'})
GROUP BY ALL
