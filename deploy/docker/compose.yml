# Untried: no container engine has run this. Put your rks.toml in ./etc, and then:
#   POSTGRES_PASSWORD=... docker compose up
services:
  rks:
    build: { context: ../.., dockerfile: deploy/docker/Dockerfile }
    # rks identifies elements by their source addresses, which a published port may hide.
    network_mode: host
    environment:
      DATABASE_URL: postgres://rks@127.0.0.1:5433/rks
      PGPASSWORD: ${POSTGRES_PASSWORD:?}
      RKS_CONFIG: /etc/rks/rks.toml
    volumes: ["./etc:/etc/rks:ro", "rks:/var/lib/rks"]
    depends_on: [database]
    restart: unless-stopped
  database:
    image: postgres:15
    command: postgres -c shared_buffers=512MB -c max_wal_size=4GB -c checkpoint_timeout=15min -c autovacuum_naptime=10s -c random_page_cost=1.1
    environment:
      POSTGRES_USER: rks
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    ports: ["127.0.0.1:5433:5432"]
    volumes: ["database:/var/lib/postgresql/data"]
    shm_size: 256mb
    restart: unless-stopped
volumes: { rks: {}, database: {} }
