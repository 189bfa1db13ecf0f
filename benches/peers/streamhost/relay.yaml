# Passes on the calls that ended in an arrest, as soon as they come.
version: 1
name: ${out}
params:
  topic: bench-relay
  out: bench-relay-out
checkpoint_interval: 1s

sources:
  calls:
    kafka:
      topic: ${topic}
    fields: {crime_id: text, original_crime_type_name: text, disposition: text}

steps:
  arrests:
    from: calls
    transform:
      plugin: select
      settings:
        where: {disposition: ARR}

sinks:
  calls:
    from: arrests
    delivery: at_least_once
    kafka:
      topic: ${out}.calls
