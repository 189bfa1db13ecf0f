version: 1

cases:
  a call is counted in each window that holds it, and described:
    records:
      - {crime_id: 1, original_crime_type_name: Lost Dog, disposition: ADV, call_date_time: 2024-03-15T18:02:00}
      - {crime_id: 2, original_crime_type_name: " Lost Dog", disposition: ADV, call_date_time: 2024-03-15T18:07:00}
    expect:
      counts:
        - {window_start: 2024-03-15T17:55:00Z, window_end: 2024-03-15T18:05:00Z, description: Advice given, count: 1}
        - {window_start: 2024-03-15T18:00:00Z, original_crime_type_name: Lost Dog, count: 2}
        - {window_start: 2024-03-15T18:05:00Z, count: 1}

  a repeated call counts once, and an unknown code has no description:
    params: {slide: 10m}
    records:
      - &call {crime_id: 1, original_crime_type_name: Lost Dog, disposition: XYZ, call_date_time: 2024-03-15T18:02:00}
      - *call
    expect:
      counts:
        - {disposition: XYZ, description: null, count: 1}

  a call that is further behind than the delay is late:
    params: {slide: 10m, delay: 10m}
    replay: true
    records:
      - *call
      - {<<: *call, crime_id: 2, call_date_time: 2024-03-15T18:30:00}
      - {<<: *call, crime_id: 3, call_date_time: 2024-03-15T18:31:00}
      - {<<: *call, crime_id: 4}
    expect:
      counts:
        - {window_start: 2024-03-15T18:00:00Z, count: 1}
        - {window_start: 2024-03-15T18:30:00Z, count: 2}
      late:
        - row: {crime_id: "4"}

  a call with no id is rejected, and so is broken JSON:
    records:
      - {<<: *call, crime_id: null}
      - '{"crime_id": '
    expect:
      counts: []
      rejected:
        - {step: cleaned, reason: expected a crime_id}
        - {step: calls, offset: 2}
