# The highest bids of each 10 s.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q7

sources:
  events:
    kafka:
      topic: ${topic}
    fields:
      event_type: integer
      auction: {type: integer, path: bid.auction}
      bidder: {type: integer, path: bid.bidder}
      price: {type: integer, path: bid.price}
      dateTime: {type: time, unit: ms, path: bid.dateTime}
      extra: {type: text, path: bid.extra}

steps:
  bids:
    from: events
    transform:
      plugin: select
      settings:
        where: event_type = 2
        columns: [auction, bidder, price, dateTime, extra]
    time: {field: dateTime, delay: 4s}
  highest:
    from: bids
    top: {n: 1, by: price desc, size: 10s, ties: true}

sinks:
  results:
    from: highest
    columns: [auction, bidder, price, dateTime, extra]
    kafka:
      topic: ${out}.results
