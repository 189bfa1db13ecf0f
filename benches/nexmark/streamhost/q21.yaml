# The bids that have a channel id, which comes from a well-known channel's name or else from the URL.
version: 1
name: ${out}
params:
  topic: nexmark
  out: nexmark-q21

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
          channel_id: >-
            case lower(channel)
              when 'apple' then '0'
              when 'google' then '1'
              when 'facebook' then '2'
              when 'baidu' then '3'
              else regexp_extract(url, '[?&]channel_id=([^&]+)', 1)
            end
        where: event_type = 2 and channel_id <> ''
        columns: [auction, bidder, price, channel, channel_id]

sinks:
  results:
    from: bids
    kafka:
      topic: ${out}.results
