# yaml-language-server: $schema=manifest.schema.json
# Takes each sensor's mean temperature by the minute, and reports those that are over a threshold.
version: 1
name: "{{name}}"

# Change one with --set NAME=VALUE.
params:
  topic: readings
  threshold: 80

sources:
  readings:
    kafka:
      topic: ${topic}
    # With no brokers named, the pipeline runs on this file of made-up readings.
    sample: readings.csv
    fields:
      at: time
      sensor: text
      celsius: float
    time:
      field: at
      delay: 30s

steps:
  per_minute:
    from: readings
    window:
      size: 1m
      key: [sensor]
      plugin: aggregate
      settings:
        columns:
          readings: count
          mean_celsius: {mean: celsius}

  overheating:
    from: per_minute
    rule:
      key: [sensor]
      keep: [window_start, sensor, mean_celsius]
      # `streamhost build rule` makes this file.
      plugin: {{wasm}}
      settings:
        threshold: ${threshold}

sinks:
  alerts:
    from: overheating
    console:
