# Turns the lines of a web server's access log into its error rate for each minute.
version: 1
name: web-log

params:
  topic: access-log
  delay: 1m
  lowest_error: 500

sources:
  lines:
    kafka:
      topic: ${topic}
    sample: ../examples/web_log/access.log
    format: raw
    fields:
      line: {type: text, from: value}

steps:
  # A line looks like: CLIENT - USER [01/May/2024:10:05:03 +0000] "GET /cart HTTP/1.1" 200 512 ...
  # A blank line is dropped. Any other that does not look so fails a cast, and is rejected.
  requests:
    from: lines
    transform:
      plugin: select
      settings:
        add:
          client: split_part(line, ' ', 1)
          at: cast(regexp_extract(line, '\[([^]]+)\] "', 1) as timestamp)
          status: cast(regexp_extract(line, '\] "(?:[^"\\]|\\.)*" ([0-9]{3})\b', 1) as integer)
        where: regexp_matches(line, '\S')
        columns: [at, client, status]
    time:
      field: at
      delay: ${delay}

  by_minute:
    from: requests
    window:
      size: 1m
      plugin: aggregate
      settings:
        columns:
          requests: count(*)
          clients: count(distinct client)
          errors: count(*) filter (where status >= ${lowest_error})
          error_percent: round(100 * count(*) filter (where status >= ${lowest_error}) / count(*), 1)

sinks:
  error_rates:
    from: by_minute
    console:
