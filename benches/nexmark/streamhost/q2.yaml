# The bids whose auction is a multiple of 123.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q2

sources:
  events:
    kafka:
      topic: ${topic}
    fields:
      event_type: integer
      auction: {type: integer, path: bid.auction}
      price: {type: integer, path: bid.price}

steps:
  bids:
    from: events
    transform:
      plugin: select
      settings:
        where: event_type = 2 and auction % 123 = 0
        columns: [auction, price]

sinks:
  results:
    from: bids
    kafka:
      topic: ${out}.results
