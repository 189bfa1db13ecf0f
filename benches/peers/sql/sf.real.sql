-- The real calls, oldest first, and then the first few again as closing records.
WITH calls AS (
    SELECT json->>'call_date_time' AS time, json(json) AS call FROM read_json_objects(getvariable('input'), format = 'array')
)
SELECT call::VARCHAR FROM (
    FROM calls
    UNION ALL
    (SELECT '2026', json_merge_patch(call, '{"call_date_time":"2026-01-15T12:00:00.000"}') FROM calls LIMIT 16)
)
ORDER BY time, call
