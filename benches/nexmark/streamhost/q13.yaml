# Each bid, with the value that a file has for its auction modulo 10,000.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q13
  table:  # a CSV file with the columns key and value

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

steps:
  bids:
    from: events
    transform:
      plugin: select
      settings:
        add:
          slot: auction % 10000
        where: event_type = 2
        columns: [auction, bidder, price, dateTime, slot]
  enriched:
    from: bids
    lookup:
      file: ${table}
      join: inner
      on: {slot: key}
      fields: {value: text}

sinks:
  results:
    from: enriched
    columns: [auction, bidder, price, dateTime, value]
    kafka:
      topic: ${out}.results
