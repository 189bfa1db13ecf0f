# Every bid, with the first three folders of its URL.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q22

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

steps:
  bids:
    from: events
    transform:
      plugin: select
      settings:
        add:
          folder1: split_part(url, '/', 4)
          folder2: split_part(url, '/', 5)
          folder3: split_part(url, '/', 6)
        where: event_type = 2
        columns: [auction, bidder, price, channel, folder1, folder2, folder3]

sinks:
  results:
    from: bids
    kafka:
      topic: ${out}.results
