# Counts by a key that has a million values.
version: 1
name: checkpoints
checkpoint_interval: 1s

sources:
  events:
    kafka: {topic: events}
    fields: {k: integer, t: time}
    time: {field: t, delay: 0s}

steps:
  counted:
    from: events
    window: {size: 5m, key: [k], plugin: ../plugins/compiled/sf-count.wasm}

sinks:
  counts:
    from: counted
    columns: [k, count]
    console:
