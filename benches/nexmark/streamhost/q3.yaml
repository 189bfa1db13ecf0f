# The auctions in category 10 whose sellers live in Oregon, Idaho or California.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q3

sources:
  events:
    kafka:
      topic: ${topic}
    fields:
      event_type: integer
      person: {type: integer, path: person.id}
      name: {type: text, path: person.name}
      city: {type: text, path: person.city}
      state: {type: text, path: person.state}
      auction: {type: integer, path: auction.id}
      seller: {type: integer, path: auction.seller}
      category: {type: integer, path: auction.category}

steps:
  people:
    from: events
    transform:
      plugin: select
      settings:
        where: event_type = 0 and upper(state) in ('OR', 'ID', 'CA')
        columns: [person, name, city, state]
  auctions:
    from: events
    transform:
      plugin: select
      settings:
        where: event_type = 1 and category = 10
        columns: [auction, seller]
  local:
    from: auctions
    join:
      with: people
      on: {seller: person}
      before: all
      after: all
      fields: {name: name, city: city, state: state}

sinks:
  results:
    from: local
    columns: [name, city, state, auction]
    kafka:
      topic: ${out}.results
