version: 1

cases:
  a status of 500 or more is an error:
    records: &lines
      - '192.0.2.1 - - [01/May/2024:10:05:03 +0000] "GET / HTTP/1.1" 200 512'
      - '192.0.2.1 - - [01/May/2024:10:05:04 +0000] "GET /gone HTTP/1.1" 404 -'
      - '192.0.2.2 - - [01/May/2024:12:05:59 +0200] "POST /cart HTTP/1.1" 503 0 "-" "curl/8.5.0"'
      - '192.0.2.2 - - [01/May/2024:10:06:00 +0000] "GET /?q=\" 500 1 HTTP/1.1" 200 90'
    expect:
      error_rates:
        - {window_start: 2024-05-01T10:05:00Z, requests: 3, clients: 2, errors: 1, error_percent: 33.3}
        - {window_start: 2024-05-01T10:06:00Z, requests: 1, errors: 0}

  the lowest error is a parameter:
    params: {lowest_error: 400}
    records: *lines
    expect:
      error_rates:
        - {errors: 2, error_percent: 66.7}
        - {errors: 0}
