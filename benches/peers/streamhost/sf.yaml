# manifests/sf_crime.yaml with its defaults, writing to Kafka with no keys, as the peers do.
version: 1
name: ${out}
params:
  topic: bench-sf
  out: bench-sf-out
  table: ../../../examples/sf/radio_code.json
  delivery: exactly_once
checkpoint_interval: 1s

sources:
  calls:
    kafka:
      topic: ${topic}
    fields:
      crime_id: text
      original_crime_type_name: text
      disposition: text
      call_date_time: time
    # Like the peers, this believes the few records, years ahead, that close the last windows.
    time: {field: call_date_time, delay: 10m, max_jump: 4000d}

steps:
  cleaned:
    from: calls
    transform:
      plugin: ../../../plugins/compiled/sf-clean.wasm
  unique:
    from: cleaned
    dedupe:
      key: [crime_id]
  counted:
    from: unique
    window:
      size: 10m
      slide: 5m
      key: [original_crime_type_name, disposition]
      plugin: ../../../plugins/compiled/sf-count.wasm
  described:
    from: counted
    lookup:
      file: ${table}
      on: {disposition: disposition_code}
      fields: {description: text}

sinks:
  counts:
    from: described
    key: []
    columns: [window_start, window_end, original_crime_type_name, disposition, description, count]
    delivery: ${delivery}
    kafka:
      topic: ${out}.counts
