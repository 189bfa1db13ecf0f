-- What the other files share. In a generator, a record is a function of its number alone, so a file is always the same.

-- A fraction from 0 to under 1. Each salt gives another sequence.
CREATE MACRO chance(n, salt) AS (hash(n::BIGINT * 16 + salt) >> 11) / 9007199254740992;
CREATE MACRO below(n, salt, bound) AS floor(chance(n, salt) * bound)::BIGINT;
CREATE MACRO pick(n, salt, choices) AS choices[1 + below(n, salt, len(choices))];

-- The last records close every window before them. There are four for each partition, since a watermark may not
-- trust a lone record that far ahead.
CREATE MACRO closing(n) AS n >= getvariable('records') - 16;
CREATE MACRO timed(n, usual) AS if(closing(n), TIMESTAMP '2026-01-15 12:00:00', usual);

-- What both of Chicago's outputs are made from.
CREATE MACRO classified(crimes, codes) AS TABLE
SELECT
    "Date"::TIMESTAMP::DATE AS day, District::DOUBLE::BIGINT AS district,
    Arrest::BOOLEAN AS arrest, Domestic::BOOLEAN AS domestic, primary_description, indexed
FROM read_csv(crimes, header = true, all_varchar = true)
JOIN (
    SELECT DISTINCT
        ltrim(trim(IUCR), '0') AS code, trim("PRIMARY DESCRIPTION") AS primary_description,
        trim("INDEX CODE") = 'I' AS indexed
    FROM read_csv(codes, header = true, all_varchar = true)
) ON ltrim(IUCR, '0') = code;
