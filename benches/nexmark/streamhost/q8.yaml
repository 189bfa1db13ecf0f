# The people who joined and opened an auction in the same 10 s.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q8

sources:
  events:
    kafka:
      topic: ${topic}
    fields:
      event_type: integer
      id: {type: integer, path: person.id}
      name: {type: text, path: person.name}
      joined: {type: time, unit: ms, path: person.dateTime}
      seller: {type: integer, path: auction.seller}
      opened: {type: time, unit: ms, path: auction.dateTime}

steps:
  timed:
    from: events
    transform:
      plugin: select
      settings:
        add:
          at: coalesce(joined, opened)
        where: event_type in (0, 1)
    time: {field: at, delay: 4s}
  people:
    from: timed
    transform:
      plugin: select
      settings:
        where: event_type = 0
        columns: [id, name]
  auctions:
    from: timed
    transform:
      plugin: select
      settings:
        where: event_type = 1
        columns: [seller]
  newcomers:
    from: people
    window:
      size: 10s
      key: [id, name]
      plugin: aggregate
      settings:
        columns:
          registrations: count(*)
  sellers:
    from: auctions
    window:
      size: 10s
      key: [seller]
      plugin: aggregate
      settings:
        columns:
          auctions: count(*)
  new_sellers:
    from: newcomers
    join:
      with: sellers
      on: {id: seller}

sinks:
  results:
    from: new_sellers
    columns: [window_start, id, name]
    kafka:
      topic: ${out}.results
