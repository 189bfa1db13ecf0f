# Counts machine records by the type of engine, over all time. It has no code of its own.
version: 1
name: machines

params:
  topic: machines

mode: complete

sources:
  records:
    kafka:
      topic: ${topic}
    encoding: ISO-8859-1
    sample: ../examples/machines/records.csv
    fields:
      engine_type: {type: text, name: Type}

steps:
  counted:
    from: records
    window:
      size: all
      key: [engine_type]
      plugin: aggregate
      settings:
        columns:
          count: count

sinks:
  by_type:
    from: counted
    console:
