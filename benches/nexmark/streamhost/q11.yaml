# The number of each bidder's bids in each session, which ends after 10 s without a bid.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q11

sources:
  events:
    kafka:
      topic: ${topic}
    fields:
      event_type: integer
      bidder: {type: integer, path: bid.bidder}
      dateTime: {type: time, unit: ms, path: bid.dateTime}

steps:
  bids:
    from: events
    transform:
      plugin: select
      settings:
        where: event_type = 2
        columns: [bidder, dateTime]
    time: {field: dateTime, delay: 4s}
  sessions:
    from: bids
    window:
      gap: 10s
      key: [bidder]
      plugin: aggregate
      settings:
        columns:
          bids: count(*)

sinks:
  results:
    from: sessions
    kafka:
      topic: ${out}.results
