# yaml-language-server: $schema=cases.schema.json
# Run these with `streamhost test pipeline.yaml`. An expected row names only the columns that matter to its case.
version: 1

cases:
  a sensor is reported for each minute that is over the threshold:
    params: {threshold: 80}
    records:
      - {at: 2025-01-06T09:00:10Z, sensor: boiler, celsius: 79}
      - {at: 2025-01-06T09:00:20Z, sensor: pump, celsius: 60}
      - {at: 2025-01-06T09:00:40Z, sensor: boiler, celsius: 85}
      - {at: 2025-01-06T09:01:10Z, sensor: boiler, celsius: 90}
    expect:
      alerts:
        - {window_start: 2025-01-06T09:00:00Z, sensor: boiler, mean_celsius: 82, streak: 1}
        - {window_start: 2025-01-06T09:01:00Z, sensor: boiler, mean_celsius: 90, streak: 2}

  a reading that comes after its minute has closed is late:
    params: {threshold: 80}
    replay: true
    records:
      - {at: 2025-01-06T09:00:10Z, sensor: boiler, celsius: 70}
      - {at: 2025-01-06T09:05:00Z, sensor: boiler, celsius: 70}
      - {at: 2025-01-06T09:05:20Z, sensor: boiler, celsius: 70}
      - {at: 2025-01-06T09:00:20Z, sensor: boiler, celsius: 120}
    expect:
      alerts: []
      late:
        - row: {celsius: 120}

  a reading that is not a number is rejected:
    records:
      - {at: 2025-01-06T09:00:10Z, sensor: boiler, celsius: hot}
    expect:
      rejected:
        - {step: readings, reason: celsius}
