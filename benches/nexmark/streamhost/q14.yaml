# The bids of 1 to 50 million after conversion, with their time of day and the number of c's in `extra`.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q14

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
      extra: {type: text, path: bid.extra}

steps:
  bids:
    from: events
    transform:
      plugin: select
      settings:
        add:
          price: price * 0.908
          time_of_day: >-
            case
              when hour(dateTime) between 8 and 18 then 'day'
              when hour(dateTime) >= 20 or hour(dateTime) <= 6 then 'night'
              else 'other'
            end
        where: event_type = 2 and price > 1000000 and price < 50000000
        columns: [auction, bidder, price, dateTime, extra, time_of_day]
  counted:
    from: bids
    transform:
      keep: [auction, bidder, price, dateTime, extra, time_of_day]
      plugin: ../../plugins/compiled/nexmark-count-letter.wasm
      settings: {letter: c}

sinks:
  results:
    from: counted
    kafka:
      topic: ${out}.results
