# The number of each bidder's bids in each 10 s of processing time.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q12

sources:
  events:
    kafka:
      topic: ${topic}
    fields:
      event_type: integer
      bidder: {type: integer, path: bid.bidder}

steps:
  bids:
    from: events
    transform:
      plugin: select
      settings:
        where: event_type = 2
        columns: [bidder]
  counted:
    from: bids
    window:
      size: 10s
      key: [bidder]
      plugin: aggregate
      settings:
        columns:
          bids: count(*)

sinks:
  results:
    from: counted
    kafka:
      topic: ${out}.results
