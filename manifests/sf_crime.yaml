# Counts San Francisco police calls by crime type and disposition, in sliding windows.
version: 1
name: sf-crime

params:
  topic: udacity.sf.police.crime.v2
  radio_codes: ../examples/sf/radio_code.json
  size: 10m
  slide: 5m
  delay: 10m
  mode: append
  timezone: UTC

mode: ${mode}
timezone: ${timezone}

sources:
  calls:
    kafka:
      topic: ${topic}
    sample: ../examples/sf/calls.jsonl
    fields:
      crime_id: text
      original_crime_type_name: text
      disposition: text
      call_date_time: time
    time:
      field: call_date_time
      delay: ${delay}

steps:
  cleaned:
    from: calls
    transform:
      plugin: ../plugins/compiled/sf-clean.wasm

  unique:
    from: cleaned
    dedupe:
      key: [crime_id]

  counted:
    from: unique
    window:
      size: ${size}
      slide: ${slide}
      key: [original_crime_type_name, disposition]
      plugin: ../plugins/compiled/sf-count.wasm

  described:
    from: counted
    lookup:
      file: ${radio_codes}
      join: left
      on:
        disposition: disposition_code
      fields:
        description: text

sinks:
  counts:
    from: described
    columns: [window_start, window_end, original_crime_type_name, disposition, description, count]
    console:
