-- The job of manifests/sf_crime.yaml as one batch query. duckdb_sf.py fills in the names that follow a dollar sign.

-- streamhost promises no order of rows either, and keeping one costs DuckDB memory.
SET preserve_insertion_order = false;

COPY (
    WITH calls AS (
        SELECT DISTINCT ON (crime_id, call_date_time)
            time_bucket(INTERVAL 5 MINUTE, call_date_time) AS pane,
            trim(original_crime_type_name) AS original_crime_type_name,
            trim(disposition) AS disposition
        -- Naming the columns saves a pass to guess them, and the decoding of the other ten.
        FROM read_json($calls, format = 'newline_delimited', columns = {
            crime_id: 'VARCHAR', call_date_time: 'TIMESTAMP',
            original_crime_type_name: 'VARCHAR', disposition: 'VARCHAR'
        })
    ),
    counts AS (
        SELECT window_start, original_crime_type_name, disposition, count(*) AS count
        FROM (SELECT unnest([pane, pane - INTERVAL 5 MINUTE]) AS window_start, * FROM calls)
        GROUP BY ALL
    )
    SELECT
        strftime(window_start, '%Y-%m-%dT%H:%M:%SZ') AS window_start,
        strftime(window_start + INTERVAL 10 MINUTE, '%Y-%m-%dT%H:%M:%SZ') AS window_end,
        original_crime_type_name, disposition, description, count
    FROM counts
    LEFT JOIN read_json($codes, format = 'array', columns = {disposition_code: 'VARCHAR', description: 'VARCHAR'})
        ON disposition = disposition_code
) TO $output (FORMAT json);
