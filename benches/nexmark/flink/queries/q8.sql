CREATE TABLE events (
    event_type INT,
    person ROW<id BIGINT, name STRING, `dateTime` BIGINT>,
    auction ROW<seller BIGINT, `dateTime` BIGINT>,
    event_time AS TO_TIMESTAMP_LTZ(CASE event_type WHEN 0 THEN person.`dateTime` ELSE auction.`dateTime` END, 3),
    WATERMARK FOR event_time AS event_time - INTERVAL '4' SECOND
) LIKE bounded_source;

CREATE TABLE results (
    window_start TIMESTAMP_LTZ(3), id BIGINT, name STRING
) LIKE append_sink;

CREATE VIEW people AS SELECT person.id, person.name, event_time FROM events WHERE event_type = 0;

CREATE VIEW auctions AS SELECT auction.seller, event_time FROM events WHERE event_type = 1;

INSERT INTO results
SELECT newcomers.window_start, id, name
FROM (
    SELECT window_start, window_end, id, name
    FROM TUMBLE(TABLE people, DESCRIPTOR(event_time), INTERVAL '10' SECOND)
    GROUP BY window_start, window_end, id, name
) newcomers
JOIN (
    SELECT window_start, window_end, seller
    FROM TUMBLE(TABLE auctions, DESCRIPTOR(event_time), INTERVAL '10' SECOND)
    GROUP BY window_start, window_end, seller
) sellers
ON id = seller AND newcomers.window_start = sellers.window_start AND newcomers.window_end = sellers.window_end;
