-- NEXMark's events as lines of JSON, in time order: `events` of them, at `rate` in each second of event time.
-- Of every 50, the first is a person, the next 3 are auctions, and the other 46 are bids.

-- Midnight falls after the first quarter of the events.
CREATE MACRO span_ms(events) AS floor(events * 1000 / getvariable('rate'))::BIGINT;
CREATE MACRO time_ms(n) AS epoch_ms(TIMESTAMP '2024-03-16') - span_ms(getvariable('events') // 4) + span_ms(n);

-- Drawing each letter would take minutes, so text is made of runs of 32. There are too many for a compressor to gain.
SET VARIABLE runs = (
    SELECT list(run ORDER BY r)
    FROM (
        SELECT i // 32 AS r, string_agg(chr(97 + below(i, 15, 26)::INTEGER), '' ORDER BY i) AS run
        FROM range(32 * 16384) letters(i)
        GROUP BY r
    )
);
CREATE MACRO run(n, salt) AS getvariable('runs')[1 + below(n, salt, 16384)];
CREATE MACRO letters(n, salt, size) AS
    left(array_to_string([run(n * 16 + r, salt) FOR r IN range((size + 31) // 32)], ''), size);

-- The `extra` that brings an object to its usual size. Its length is within a fifth of `mean`.
CREATE MACRO padding(n, mean) AS letters(n, 14, mean - (mean + 2) // 5 + below(n, 13, (mean + 2) // 5 * 2));

-- From 100 to 100 million, with as many prices in each power of ten.
CREATE MACRO price(n, salt) AS round(100 * pow(10, 6 * chance(n, salt)))::BIGINT;

-- People and auctions are counted from 0 here, and their ids from 1,000. Each hundredth is hot until the next one.
CREATE MACRO newest_person(n) AS n // 50;
CREATE MACRO newest_auction(n) AS n // 50 * 3 + least(n % 50, 3) - 1;
CREATE MACRO hot(newest) AS newest // 100 * 100;
-- One of the last `active`, or one of the next 10, which do not exist yet.
CREATE MACRO recent(n, salt, newest, active) AS newest + 10 - below(n, salt, least(newest + 1, active) + 10);

-- Channels 0 to 9,999 are the ordinary ones, and 9 in 10 of their URLs have an id. The next 4 are hot.
CREATE MACRO folder(n) AS
    array_to_string([if(below(n * 4 + i, 11, 13) = 0, '_', run(n, 12)[i + 1]) FOR i IN range(3 + below(n, 10, 2))], '');
CREATE MACRO mirrored(c) AS list_sum([(c >> place & 1) << (31 - place) FOR place IN range(14)]);
CREATE MACRO channel_id(c) AS least(mirrored(c), (1::BIGINT << 32) - mirrored(c));
SET VARIABLE channels = (
    SELECT list(
        concat(
            '"channel":"', if(c < 10000, 'channel-' || c, ['Apple', 'Baidu', 'Facebook', 'Google'][c - 9999]),
            '","url":"https://www.nexmark.com/', folder(c * 3), '/', folder(c * 3 + 1), '/', folder(c * 3 + 2),
            '/item.htm?query=1', if(c < 10000 AND chance(c, 9) < 0.9, '&channel_id=' || channel_id(c), ''), '"'
        )
        ORDER BY c
    )
    FROM range(10004) channels(c)
);

CREATE MACRO full_name(n) AS concat(
    pick(n, 0, ['Ada', 'Boris', 'Chen', 'Dara', 'Emeka', 'Farid', 'Greta', 'Hana', 'Imogen', 'Jonas', 'Kavita']), ' ',
    pick(n, 1, ['Alvarez', 'Brandt', 'Costa', 'Dubois', 'Eriksen', 'Fujita', 'Gupta', 'Horvat', 'Ivanov'])
);
CREATE MACRO city(n) AS pick(n, 2, [
    'Tucson', 'San Diego', 'Santa Barbara', 'Nampa', 'Eugene', 'Salem', 'Spokane', 'Tacoma', 'Cody', 'Laramie'
]);
CREATE MACRO four_digits(n, salt) AS lpad(below(n, salt, 10000)::VARCHAR, 4, '0');

CREATE MACRO person(n) AS concat(
    '{"event_type":0,"person":{"id":', 1000 + newest_person(n),
    ',"name":"', full_name(n),
    '","emailAddress":"', left(run(n, 3), 7), '@', right(run(n, 3), 5), '.com',
    '","creditCard":"', concat_ws(' ', four_digits(n, 4), four_digits(n, 5), four_digits(n, 6), four_digits(n, 7)),
    '","city":"', city(n),
    '","state":"', pick(n, 8, ['AZ', 'CA', 'ID', 'OR', 'WA', 'WY']),
    '","dateTime":', time_ms(n),
    ',"extra":"', padding(n, 154 - length(full_name(n)) - length(city(n))), '"}}'
);

-- An auction lasts, on average, until 100 more have opened, which takes 1,666 events.
CREATE MACRO auction(n) AS concat(
    '{"event_type":1,"auction":{"id":', 1000 + newest_auction(n),
    ',"itemName":"', letters(n, 0, 20),
    '","description":"', letters(n, 1, 100),
    '","initialBid":', price(n, 2),
    ',"reserve":', price(n, 2) + price(n, 3),
    ',"dateTime":', time_ms(n),
    ',"expires":', time_ms(n) + 1 + below(n, 4, 2 * span_ms(1666)),
    ',"seller":', 1000 + if(chance(n, 5) < 0.75, hot(newest_person(n)), recent(n, 6, newest_person(n), 1000)),
    ',"category":', 10 + below(n, 7, 5),
    ',"extra":"', padding(n, 332), '"}}'
);

CREATE MACRO bid(n) AS concat(
    '{"event_type":2,"bid":{"auction":',
    1000 + if(chance(n, 0) < 0.5, hot(newest_auction(n)), recent(n, 1, newest_auction(n), 101)),
    ',"bidder":', 1000 + if(chance(n, 2) < 0.75, hot(newest_person(n)) + 1, recent(n, 3, newest_person(n), 1000)),
    ',"price":', price(n, 4),
    ',', getvariable('channels')[1 + if(chance(n, 5) < 0.5, 10000 + below(n, 6, 4), below(n, 6, 10000))],
    ',"dateTime":', time_ms(n),
    ',"extra":"', padding(n, 68), '"}}'
);

CREATE VIEW lines AS
SELECT CASE WHEN n % 50 = 0 THEN person(n) WHEN n % 50 <= 3 THEN auction(n) ELSE bid(n) END
FROM range(getvariable('events')) events(n);
