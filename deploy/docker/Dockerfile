# Untried: no container engine has run this. From the top of the checkout:
#   docker build -f deploy/docker/Dockerfile -t rks .
FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --locked --release --bin rks

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends tzdata \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --create-home --home-dir /var/lib/rks rks
COPY --from=build /src/target/release/rks /usr/bin/rks
USER rks
ENV RKS_DATA_DIR=/var/lib/rks
VOLUME /var/lib/rks
EXPOSE 1813/udp 8813
# The image has no PostgreSQL, so set DATABASE_URL.
CMD ["rks", "serve"]
