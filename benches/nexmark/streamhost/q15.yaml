# For each day, the bids, distinct bidders and distinct auctions, in all and in each price band.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q15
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
      dateTime: {type: time, unit: ms, path: bid.dateTime}

steps:
  bids:
    from: events
    transform:
      plugin: select
      settings:
        where: event_type = 2
        columns: [auction, bidder, price, dateTime]
    time: {field: dateTime, delay: 4s}
  days:
    from: bids
    window:
      size: 1d
      plugin: aggregate
      settings:
        columns:
          bids: count(*)
          low_bids: count(*) filter (where price < 10000)
          middle_bids: count(*) filter (where price >= 10000 and price < 1000000)
          high_bids: count(*) filter (where price >= 1000000)
          bidders: count(distinct bidder)
          low_bidders: count(distinct bidder) filter (where price < 10000)
          middle_bidders: count(distinct bidder) filter (where price >= 10000 and price < 1000000)
          high_bidders: count(distinct bidder) filter (where price >= 1000000)
          auctions: count(distinct auction)
          low_auctions: count(distinct auction) filter (where price < 10000)
          middle_auctions: count(distinct auction) filter (where price >= 10000 and price < 1000000)
          high_auctions: count(distinct auction) filter (where price >= 1000000)

sinks:
  results:
    from: days
    columns:
      [window_start, bids, low_bids, middle_bids, high_bids, bidders, low_bidders, middle_bidders, high_bidders,
       auctions, low_auctions, middle_auctions, high_auctions]
    key: [window_start]
    kafka:
      topic: ${out}.results
