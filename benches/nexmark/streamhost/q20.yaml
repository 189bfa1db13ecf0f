# The bids on auctions of category 10, each with its auction.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q20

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
  auctions:
    from: events
    transform:
      plugin: select
      settings:
        where: event_type = 1 and category = 10
        columns: [id, itemName, description, initialBid, reserve, opened, expires, seller, category, auction_extra]
  joined:
    from: bids
    join:
      with: auctions
      on: {auction: id}
      before: all
      after: all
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

sinks:
  results:
    from: joined
    kafka:
      topic: ${out}.results
