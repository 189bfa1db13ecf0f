-- The tables that the queries in duckdb/ read, from the file `input`.

CREATE VIEW event AS
FROM read_json(getvariable('input'), format = 'newline_delimited', columns = {
    event_type: 'INTEGER',
    person: 'STRUCT(id BIGINT, name VARCHAR, city VARCHAR, state VARCHAR, dateTime BIGINT)',
    auction: 'STRUCT(
        id BIGINT, itemName VARCHAR, description VARCHAR, initialBid BIGINT, reserve BIGINT, dateTime BIGINT,
        expires BIGINT, seller BIGINT, category BIGINT, extra VARCHAR
    )',
    bid: 'STRUCT(
        auction BIGINT, bidder BIGINT, price BIGINT, channel VARCHAR, url VARCHAR, dateTime BIGINT, extra VARCHAR
    )'
});

CREATE VIEW person AS
SELECT * REPLACE (epoch_ms(dateTime) AS dateTime) FROM (SELECT person.* FROM event WHERE event_type = 0);

CREATE VIEW auction AS
SELECT * REPLACE (epoch_ms(dateTime) AS dateTime, epoch_ms(expires) AS expires)
FROM (SELECT auction.* FROM event WHERE event_type = 1);

CREATE VIEW bid AS
SELECT * REPLACE (epoch_ms(dateTime) AS dateTime) FROM (SELECT bid.* FROM event WHERE event_type = 2);
