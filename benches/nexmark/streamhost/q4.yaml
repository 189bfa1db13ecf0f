# For each category, the mean of its auctions' highest valid bids.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q4
mode: update

sources:
  events:
    kafka:
      topic: ${topic}
    fields:
      event_type: integer
      id: {type: integer, path: auction.id}
      opened: {type: time, unit: ms, path: auction.dateTime}
      expires: {type: time, unit: ms, path: auction.expires}
      category: {type: integer, path: auction.category}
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
        columns: [id, expires, category]
  # Each valid bid moves to the time at which its auction closes, so that one window holds all bids of an auction.
  valid:
    from: bids
    join:
      with: auctions
      on: {auction: id}
      before: all
      fields: {expires: expires, category: category}
      where: dateTime <= expires
    time: {field: expires, delay: 0s}
  closed:
    from: valid
    window:
      size: 1s
      key: [auction, category]
      plugin: aggregate
      settings:
        columns:
          price: max(price)
  categories:
    from: closed
    window:
      size: all
      key: [category]
      plugin: aggregate
      settings:
        columns:
          mean_price: avg(price)

sinks:
  results:
    from: categories
    key: [category]
    kafka:
      topic: ${out}.results
