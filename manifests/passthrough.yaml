# Prints each record's key and value as text.
version: 1
name: passthrough

params:
  topic: passthrough

sources:
  records:
    kafka:
      topic: ${topic}
    sample: ../examples/passthrough/lines.txt
    format: raw
    fields:
      key: {type: text, from: key}
      value: {type: text, from: value}

sinks:
  printed:
    from: records
    console:
