# The Chicago pipeline's window of days and nothing beside it, so that no other branch hides its cost.
version: 1
name: sliding

params:
  iucr_codes: ../examples/chicago/iucr_codes.csv
  size: 14d
  slide: 1d

sources:
  crimes:
    file: ../examples/chicago/crimes.csv
    fields:
      date: {type: time, name: Date}
      iucr: {type: text, name: IUCR}
      arrest: {type: boolean, name: Arrest}
      domestic: {type: boolean, name: Domestic}
      district: {type: integer, name: District}
    time: {field: date, delay: 1d}

steps:
  classified:
    from: crimes
    lookup:
      file: ${iucr_codes}
      join: inner
      on: {iucr: IUCR}
      ignore_leading_zeros: true
      fields:
        index_code: {type: text, name: INDEX CODE}
  counted:
    from: classified
    window:
      size: ${size}
      slide: ${slide}
      key: [district]
      plugin: ../plugins/compiled/chicago-stats.wasm

sinks:
  windows:
    from: counted
    console:
