# Every bid.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q0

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

sinks:
  results:
    from: bids
    kafka:
      topic: ${out}.results
