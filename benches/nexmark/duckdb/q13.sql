SELECT auction, bidder, price, dateTime, value
FROM bid JOIN read_csv(getvariable('table'), columns = {key: BIGINT, value: VARCHAR}) ON key = auction % 10000
