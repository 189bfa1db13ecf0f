# For each day and auction, the bids in all and in each price band, and the least, greatest, mean and total price.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q17
mode: update

sources:
  events:
    kafka:
      topic: ${topic}
    fields:
      event_type: integer
      auction: {type: integer, path: bid.auction}
      price: {type: integer, path: bid.price}
      dateTime: {type: time, unit: ms, path: bid.dateTime}

steps:
  bids:
    from: events
    transform:
      plugin: select
      settings:
        where: event_type = 2
        columns: [auction, price, dateTime]
    time: {field: dateTime, delay: 4s}
  days:
    from: bids
    window:
      size: 1d
      key: [auction]
      plugin: aggregate
      settings:
        columns:
          bids: count(*)
          low_bids: count(*) filter (where price < 10000)
          middle_bids: count(*) filter (where price >= 10000 and price < 1000000)
          high_bids: count(*) filter (where price >= 1000000)
          min_price: min(price)
          max_price: max(price)
          mean_price: avg(price)
          total_price: sum(price)

sinks:
  results:
    from: days
    columns:
      [window_start, auction, bids, low_bids, middle_bids, high_bids, min_price, max_price, mean_price, total_price]
    key: [window_start, auction]
    kafka:
      topic: ${out}.results
