# Kafka and PostgreSQL for those who have Docker. This file has not been run: the tests use scripts/services,
# which starts such servers without Docker.
#
#   docker compose up --wait
#   export KAFKA_BROKERS=127.0.0.1:19492
#   export DATABASE_URL=postgresql://streamhost:streamhost@127.0.0.1:15492/streamhost
name: streamhost

services:
  kafka:
    # A lone broker of Kafka 4.3 or 4.4 can lose a transaction's markers as it restarts; see docs/delivery.md.
    image: apache/kafka:4.2.0
    ports:
      - 127.0.0.1:19492:19492
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:19493
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      # The same port inside and outside, so that one advertised address serves the host and the health check.
      KAFKA_LISTENERS: PLAINTEXT://:19492,CONTROLLER://127.0.0.1:19493
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://127.0.0.1:19492
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_HEAP_OPTS: -Xms128m -Xmx512m
      # scripts/lib/kafka.sh gives the reasons for the rest.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_LOG_RETENTION_MS: -1
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: 2
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_TRANSACTION_STATE_LOG_NUM_PARTITIONS: 2
    healthcheck:
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server 127.0.0.1:19492 --list
      interval: 10s
      timeout: 20s
      retries: 12

  postgres:
    image: postgres:15
    ports:
      - 127.0.0.1:15492:5432
    environment:
      POSTGRES_USER: streamhost
      POSTGRES_PASSWORD: streamhost
      POSTGRES_DB: streamhost
    healthcheck:
      # Over TCP, since the image first runs a short-lived server on its socket alone.
      test: pg_isready --host 127.0.0.1 --username streamhost
      interval: 2s
      retries: 30
