# Fed through standard input by the dashboard's tests.
version: 1
name: messages

params:
  least: 0

sources:
  posted:
    kafka: {topic: messages}
    fields: {id: integer, n: integer, words: text, at: time}
    time: {field: at, delay: 1s}

steps:
  chosen:
    from: posted
    transform:
      plugin: select
      settings:
        where: {n: {at_least: "${least}"}}
  counted:
    from: chosen
    window:
      size: 1m
      key: [words]
      plugin: aggregate
      settings:
        columns: {messages: count, total: {sum: n}}

sinks:
  counts:
    from: counted
    console:
