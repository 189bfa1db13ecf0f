version: 1
name: calls
sources:
  calls:
    kafka:
      topic: calls
    fields:
      crime_id: string
      call_date_time: time
    time:
      field: call_date_time
      delay: 10m
steps:
  unique:
    from: calls
    dedupe:
      key: [crime_id]
sinks:
  all:
    from: unique
    console:
