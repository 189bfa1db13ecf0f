# Counts each user's visits in a day.
version: 1
name: ${out}
params:
  topic: bench-keys
  out: bench-keys-out
checkpoint_interval: 1s

sources:
  visits:
    kafka:
      topic: ${topic}
    fields: {user: text, time: time}
    # Like the peers, this believes the few records, years ahead, that close the last windows.
    time: {field: time, delay: 1m, max_jump: 4000d}

steps:
  counted:
    from: visits
    window:
      size: 1d
      key: [user]
      plugin: ../../../plugins/compiled/sf-count.wasm

sinks:
  counts:
    from: counted
    key: []
    kafka:
      topic: ${out}.counts
