# Every record passes a rule that numbers it within its key, so the sums show any that is lost or judged twice.
version: 1
name: swaps

sources:
  events:
    kafka: {topic: events}
    fields: {k: integer, n: integer, t: time}
    time: {field: t, delay: 0s}

steps:
  numbered:
    from: events
    rule: {key: [k], keep: [k], plugin: ../tests/plugins/compiled/test-running.wasm}
  summed:
    from: numbered
    window:
      size: all
      key: [k]
      plugin: aggregate
      settings:
        columns:
          records: count
          numbers: {sum: seen}

sinks:
  sums:
    from: summed
    console:
