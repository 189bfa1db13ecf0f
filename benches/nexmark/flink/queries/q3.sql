CREATE TABLE events (
    event_type INT,
    person ROW<id BIGINT, name STRING, city STRING, state STRING>,
    auction ROW<id BIGINT, seller BIGINT, category BIGINT>
) LIKE bounded_source;

CREATE TABLE results (
    name STRING, city STRING, state STRING, auction BIGINT
) LIKE append_sink;

CREATE VIEW people AS
SELECT person.id, person.name, person.city, person.state
FROM events
WHERE event_type = 0 AND UPPER(person.state) IN ('OR', 'ID', 'CA');

CREATE VIEW auctions AS SELECT auction.id, auction.seller FROM events WHERE event_type = 1 AND auction.category = 10;

INSERT INTO results
SELECT name, city, state, auctions.id
FROM auctions JOIN people ON seller = people.id;
