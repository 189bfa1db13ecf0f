# Untried: no Docker engine was at hand where this was written.
#
#   docker build --file deploy/Dockerfile --tag streamhost .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --bin streamhost

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home --home-dir /var/lib/streamhost streamhost
COPY --from=build /src/target/release/streamhost /usr/local/bin/
# A manifest's paths are relative to it, so these keep their places. Add your own in an image built on this one.
COPY manifests /opt/streamhost/manifests
COPY plugins/compiled /opt/streamhost/plugins/compiled
COPY examples /opt/streamhost/examples
USER 10001
WORKDIR /var/lib/streamhost
ENTRYPOINT ["streamhost"]
