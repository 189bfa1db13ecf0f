# Each auction with its highest valid bid, the earliest among equals.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q9
mode: update

sources:
  events:
    kafka:
      topic: ${topic}
    fields:
      event_type: integer
      id: {type: integer, path: auction.id}
      itemName: {type: text, path: auction.itemName}
      description: {type: text, path: auction.description}
      initialBid: {type: integer, path: auction.initialBid}
      reserve: {type: integer, path: auction.reserve}
      opened: {type: time, unit: ms, path: auction.dateTime}
      expires: {type: time, unit: ms, path: auction.expires}
      seller: {type: integer, path: auction.seller}
      category: {type: integer, path: auction.category}
      auction_extra: {type: text, path: auction.extra}
      auction: {type: integer, path: bid.auction}
      bidder: {type: integer, path: bid.bidder}
      price: {type: integer, path: bid.price}
      dateTime: {type: time, unit: ms, path: bid.dateTime}
      extra: {type: text, path: bid.extra}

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
        columns: [auction, bidder, price, dateTime, extra]
  auctions:
    from: timed
    transform:
      plugin: select
      settings:
        where: event_type = 1
        columns: [id, itemName, description, initialBid, reserve, opened, expires, seller, category, auction_extra]
  # Each valid bid moves to the time at which its auction closes, so that one window holds all bids of an auction.
  valid:
    from: bids
    join:
      with: auctions
      on: {auction: id}
      before: all
      fields:
        itemName: itemName
        description: description
        initialBid: initialBid
        reserve: reserve
        opened: opened
        expires: expires
        seller: seller
        category: category
        auction_extra: auction_extra
      where: dateTime <= expires
    time: {field: expires, delay: 0s}
  winners:
    from: valid
    top: {n: 1, by: "price desc, dateTime", key: [auction], size: 1s}

sinks:
  results:
    from: winners
    columns:
      [auction, bidder, price, dateTime, extra, itemName, description, initialBid, reserve, opened, expires, seller,
       category, auction_extra]
    key: [auction]
    kafka:
      topic: ${out}.results
