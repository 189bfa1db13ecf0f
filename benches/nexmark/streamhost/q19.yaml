# Each auction's 10 highest bids, with their places.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q19
mode: update

sources:
  events:
    kafka:
      topic: ${topic}
    fields:
      event_type: integer
      auction: {type: integer, path: bid.auction}
      bidder: {type: integer, path: bid.bidder}
      price: {type: integer, path: bid.price}
      channel: {type: text, path: bid.channel}
      url: {type: text, path: bid.url}
      dateTime: {type: time, unit: ms, path: bid.dateTime}
      extra: {type: text, path: bid.extra}

steps:
  bids:
    from: events
    transform:
      plugin: select
      settings:
        where: event_type = 2
        columns: [auction, bidder, price, channel, url, dateTime, extra]
  highest:
    from: bids
    top: {n: 10, by: price desc, key: [auction], size: all, rank: place}

sinks:
  results:
    from: highest
    key: [auction, place]
    kafka:
      topic: ${out}.results
