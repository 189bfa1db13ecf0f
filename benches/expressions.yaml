# One exact distinct count, over rows that have this many different values.
version: 1
name: distinct

params:
  values: 1000

sources:
  numbers:
    kafka: {topic: numbers}
    fields: {n: integer}

steps:
  counted:
    from: numbers
    window:
      size: all
      plugin: aggregate
      settings:
        columns:
          values: count(distinct n % ${values})

sinks:
  counts:
    from: counted
    console:
