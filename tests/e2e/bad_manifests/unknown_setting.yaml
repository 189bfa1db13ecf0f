version: 1
name: calls
sources:
  calls:
    kafka:
      topic: calls
    fields:
      n: integer
      act: text
      call_date_time: time
    time:
      field: call_date_time
      delay: 10m
steps:
  unique:
    from: calls
    transform:
      plugin: plugins/compiled/test-faulty.wasm
      settings:
        allways: drop
sinks:
  all:
    from: unique
    console:
