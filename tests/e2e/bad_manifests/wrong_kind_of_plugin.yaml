version: 1
name: calls
sources:
  calls:
    kafka:
      topic: calls
    fields:
      crime_id: text
      call_date_time: time
    time:
      field: call_date_time
      delay: 10m
steps:
  unique:
    from: calls
    transform:
      plugin: plugins/compiled/sf-count.wasm
sinks:
  all:
    from: unique
    console:
