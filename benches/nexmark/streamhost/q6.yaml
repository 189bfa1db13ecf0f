# For each winning bid, the mean of its price and those of its seller's 10 winning bids before it.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q6
  longest_wait: 1m  # from a winning bid to the close of its auction

sources:
  events:
    kafka:
      topic: ${topic}
    fields:
      event_type: integer
      id: {type: integer, path: auction.id}
      opened: {type: time, unit: ms, path: auction.dateTime}
      expires: {type: time, unit: ms, path: auction.expires}
      seller: {type: integer, path: auction.seller}
      auction: {type: integer, path: bid.auction}
      price: {type: integer, path: bid.price}
      dateTime: {type: time, unit: ms, path: bid.dateTime}

steps:
  timed:
    from: events
    transform:
      plugin: select
      settings:
        add:
          at: coalesce(dateTime, opened)
        where: event_type in (1, 2)
    time: {field: at, delay: 4s}
  bids:
    from: timed
    transform:
      plugin: select
      settings:
        where: event_type = 2
        columns: [auction, price, dateTime]
  auctions:
    from: timed
    transform:
      plugin: select
      settings:
        where: event_type = 1
        columns: [id, expires, seller]
  # Each valid bid moves to the time at which its auction closes, so that one window holds all bids of an auction.
  valid:
    from: bids
    join:
      with: auctions
      on: {auction: id}
      before: all
      fields: {expires: expires, seller: seller}
      where: dateTime <= expires
    time: {field: expires, delay: 0s}
  winners:
    from: valid
    top: {n: 1, by: "price desc, dateTime", key: [auction], size: 1s}
  # Back to the time of the bid. A rule takes equal times in Kafka's order, so the microseconds break ties instead.
  sales:
    from: winners
    transform:
      plugin: select
      settings:
        add:
          at: dateTime + to_microseconds(auction % 1000)
        columns: [seller, auction, price, at]
    time: {field: at, delay: "${longest_wait}"}
  means:
    from: sales
    rule:
      key: [seller]
      keep: [seller, auction]
      plugin: ../../plugins/compiled/nexmark-moving-mean.wasm
      settings: {preceding: 10}

sinks:
  results:
    from: means
    kafka:
      topic: ${out}.results
