# The auctions with the most bids, in windows of 10 s that start every 2 s.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q5

sources:
  events:
    kafka:
      topic: ${topic}
    fields:
      event_type: integer
      auction: {type: integer, path: bid.auction}
      dateTime: {type: time, unit: ms, path: bid.dateTime}

steps:
  bids:
    from: events
    transform:
      plugin: select
      settings:
        where: event_type = 2
        columns: [auction, dateTime]
    time: {field: dateTime, delay: 4s}
  counted:
    from: bids
    window:
      size: 10s
      slide: 2s
      key: [auction]
      plugin: aggregate
      settings:
        columns:
          bids: count(*)
  hottest:
    from: counted
    top: {n: 1, by: bids desc, ties: true}

sinks:
  results:
    from: hottest
    columns: [window_start, auction, bids]
    kafka:
      topic: ${out}.results
